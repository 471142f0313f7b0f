// Steps that test_thunderbird.py runs in Thunderbird's chrome context, through its own mail services.

const { MailServices } = ChromeUtils.importESModule("resource:///modules/MailServices.sys.mjs");
const { NetUtil } = ChromeUtils.importESModule("resource://gre/modules/NetUtil.sys.mjs");

const account = () => MailServices.accounts.accounts.find(each => each.incomingServer.type == "imap");
const root = () => account().incomingServer.rootFolder;
const folder = name => root().descendants.find(each => each.name.toLowerCase() == name.toLowerCase());
const header = (name, subject) => [...folder(name).messages].find(each => each.mime2DecodedSubject == subject);

function outcome(resolve, reject) {
  return status => (Components.isSuccessCode(status) ? resolve() : reject(new Error(`status ${status}`)));
}

function urlDone(start) {
  return new Promise((resolve, reject) =>
    start({
      QueryInterface: ChromeUtils.generateQI(["nsIUrlListener"]),
      OnStartRunningUrl() {},
      OnStopRunningUrl: (url, status) => outcome(resolve, reject)(status),
    })
  );
}

async function savePassword(origin, username, password) {
  const login = Cc["@mozilla.org/login-manager/loginInfo;1"].createInstance(Ci.nsILoginInfo);
  login.init(origin, null, origin, username, password, "", "");
  await Services.logins.addLoginAsync(login);
}

const steps = {
  async setUp(profile, password) {
    const { username, imap, smtp } = profile;
    const sockets = { none: Ci.nsMsgSocketType.plain };
    await savePassword(`imap://${imap.host}`, username, password);
    await savePassword(`smtp://${smtp.host}`, username, password);
    MailServices.accounts.createLocalMailAccount();

    const outgoing = MailServices.outgoingServer.createServer("smtp");
    outgoing.QueryInterface(Ci.nsISmtpServer);
    Object.assign(outgoing, { hostname: smtp.host, port: smtp.port, username });
    outgoing.socketType = sockets[smtp.security];
    outgoing.authMethod = Ci.nsMsgAuthMethod.passwordCleartext;

    const incoming = MailServices.accounts.createIncomingServer(username, imap.host, "imap");
    incoming.port = imap.port;
    incoming.socketType = sockets[imap.security];
    incoming.authMethod = Ci.nsMsgAuthMethod.passwordCleartext;

    const identity = MailServices.accounts.createIdentity();
    Object.assign(identity, { email: profile.address, smtpServerKey: outgoing.key });
    const created = MailServices.accounts.createAccount();
    created.addIdentity(identity);
    created.incomingServer = incoming;
  },

  folders: () => root().descendants.map(each => each.name),

  async open(name) {
    const box = folder(name).QueryInterface(Ci.nsIMsgImapMailFolder);
    await urlDone(listener => box.updateFolderWithListener(null, listener));
  },

  subjects: name => [...folder(name).messages].map(each => each.mime2DecodedSubject).sort(),

  // The tags that its list of messages shows, once the user has made them by name.
  tags(name, subject, made) {
    made.filter(tag => !MailServices.tags.getKeyForTag(tag)).forEach(tag => MailServices.tags.addTag(tag, "#008000", ""));
    const keys = header(name, subject).getStringProperty("keywords").split(" ");
    return keys.filter(key => MailServices.tags.isValidKey(key)).map(key => MailServices.tags.getTagForKey(key));
  },

  // What the address book offers for some typed letters, after it has imported a vCard.
  async complete(vcard, typed) {
    const { VCardUtils } = ChromeUtils.importESModule("resource:///modules/VCardUtils.sys.mjs");
    MailServices.ab.getDirectory("jsaddrbook://abook.sqlite").addCard(VCardUtils.vCardToAbCard(vcard));
    const search = Cc["@mozilla.org/autocomplete/search;1?name=addrbook"].getService(Ci.nsIAutoCompleteSearch);
    const found = await new Promise(resolve =>
      search.startSearch(typed, JSON.stringify({ type: "addr_to" }), null, { onSearchResult: (_, result) => resolve(result) })
    );
    return Array.from({ length: found.matchCount }, (_, at) => found.getValueAt(at));
  },

  read(name, subject) {
    const message = header(name, subject);
    const uri = message.folder.getUriForMsg(message);
    let text = "";
    return new Promise((resolve, reject) => {
      const listener = {
        QueryInterface: ChromeUtils.generateQI(["nsIStreamListener"]),
        onStartRequest() {},
        onDataAvailable: (request, stream, offset, count) => (text += NetUtil.readInputStreamToString(stream, count)),
        onStopRequest: (request, status) => outcome(() => resolve(text), reject)(status),
      };
      MailServices.messageServiceFromURI(uri).streamMessage(uri, listener, null, null, false, "");
    });
  },

  flag(name, subject) {
    folder(name).markMessagesRead([header(name, subject)], true);
    folder(name).markMessagesFlagged([header(name, subject)], true);
  },

  move(name, subject, target) {
    MailServices.copy.copyMessages(folder(name), [header(name, subject)], folder(target), true, null, null, false);
  },

  async compose(mode, to, subject, body) {
    const fields = Cc["@mozilla.org/messengercompose/composefields;1"].createInstance(Ci.nsIMsgCompFields);
    const identity = account().defaultIdentity;
    Object.assign(fields, { from: identity.email, to, subject, body });
    const params = Cc["@mozilla.org/messengercompose/composeparams;1"].createInstance(Ci.nsIMsgComposeParams);
    Object.assign(params, { composeFields: fields, identity, format: Ci.nsIMsgCompFormat.PlainText });
    const composer = MailServices.compose.initCompose(params);
    await composer.sendMsg(Ci.nsIMsgCompDeliverMode[mode], identity, account().key, null, null);
  },
};

const [step, parameters, done] = arguments;
(async () => steps[step](...parameters))().then(
  value => done({ value }),
  error => done({ error: `${error}\n${error.stack}` })
);
