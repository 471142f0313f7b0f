// Steps that test_thunderbird.py runs in Thunderbird's chrome context. They use its windows as a person would.

const { MailServices } = ChromeUtils.importESModule("resource:///modules/MailServices.sys.mjs");
const { setTimeout } = ChromeUtils.importESModule("resource://gre/modules/Timer.sys.mjs");

const main = () => Services.wm.getMostRecentWindow("mail:3pane");
const pane = () => main().document.getElementById("tabmail").currentAbout3Pane;
const account = () => MailServices.accounts.defaultAccount;
const root = () => account().incomingServer.rootFolder;
const folder = name => root().descendants.find(each => each.name.toLowerCase() == name.toLowerCase());
const header = (name, subject) => [...folder(name).messages].find(each => each.mime2DecodedSubject == subject);
const windowAt = name => [...Services.wm.getEnumerator(null)].find(each => each.location.href.includes(name));

async function until(condition) {
  const end = Date.now() + 60_000;
  for (;;) {
    const value = condition();
    if (value) {
      return value;
    }
    if (Date.now() > end) {
      throw new Error(`gave up waiting for ${condition}`);
    }
    await new Promise(resolve => setTimeout(resolve, 200));
  }
}

function rows() {
  const { threadTree, gDBView } = pane();
  return Array.from({ length: gDBView?.rowCount ?? 0 }, (_, index) => {
    const cell = threadTree.getRowAtIndex(index)?.querySelector(".subject-line span");
    return cell && { index, subject: cell.textContent, colour: pane().getComputedStyle(cell).color };
  }).filter(Boolean);
}

const steps = {
  folders: () => root().descendants.map(each => each.name),
  savedPasswords: async () => (await Services.logins.getAllLogins()).length,
  identities: () => account().identities.map(each => each.email),

  async open(name, count) {
    pane().displayFolder(await until(() => folder(name)));
    await until(() => rows().length == count);
    return rows();
  },

  async read(subject, word) {
    pane().threadTree.selectedIndex = (await until(() => rows().find(row => row.subject == subject))).index;
    const shown = () => pane().messageBrowser.contentWindow;
    await until(() => shown().getMessagePaneBrowser?.().contentDocument?.body?.textContent.includes(word));
    const text = id => shown().document.getElementById(id)?.textContent.trim() ?? "";
    await until(() => text("expandedsubjectBox").includes(subject));
    const verdict = shown().document.querySelector('[id^="expandedhashpost-sender" i][id$="Box"]');
    const tags = [...shown().document.querySelectorAll("#expandedtagsRow:not([hidden]) .tag")];
    return { verdict: verdict?.textContent ?? "", tags: tags.map(tag => tag.textContent) };
  },

  // For the word that has been typed into the Quick Filter bar.
  async findInBodies(count) {
    const { document, quickFilterBar } = pane();
    await until(() => quickFilterBar.filterer.filterValues.text?.text && !rows().length);
    document.getElementById("qfb-qs-body").click();
    await until(() => !pane().gViewWrapper.searching && rows().length == count);
    const found = rows().map(row => row.subject);
    quickFilterBar._showFilterBar(false);
    return found;
  },

  async searchesOnServer() {
    main().openDialog("chrome://messenger/content/SearchDialog.xhtml", "", "chrome", { folder: folder("INBOX") });
    const dialog = await until(() => windowAt("SearchDialog")?.gCurrentFolder && windowAt("SearchDialog"));
    const checked = dialog.document.getElementById("checkSearchOnline").checked;
    dialog.close();
    return checked;
  },

  flag(name, subject) {
    folder(name).markMessagesFlagged([header(name, subject)], true);
  },

  move(name, subject, target) {
    MailServices.copy.copyMessages(folder(name), [header(name, subject)], folder(target), true, null, null, false);
  },

  async contacts() {
    const book = () => MailServices.ab.directories.find(each => each.dirType == Ci.nsIAbManager.CARDDAV_DIRECTORY_TYPE);
    await until(() => book().childCards.length);
    return book().childCards.map(card => card.primaryEmail);
  },

  async compose() {
    main().MsgNewMessage();
    await until(() => windowAt("messengercompose")?.composeEditorReady);
  },

  async completed() {
    await until(() => windowAt("messengercompose").document.getElementById("toAddrInput").value.includes("@"));
  },

  // Returns the recipient.
  async write(subject, body) {
    const composer = windowAt("messengercompose");
    const pill = await until(() => composer.document.querySelector("mail-address-pill"));
    composer.document.getElementById("msgSubject").setUserInput(subject);
    composer.GetCurrentEditor().insertText(body);
    return pill.fullAddress;
  },

  async saveDraft() {
    const composer = windowAt("messengercompose");
    composer.goDoCommand("cmd_saveAsDraft");
    await until(() => !composer.gSaveOperationInProgress && composer.gMsgCompose.compFields.draftId);
  },

  async send() {
    windowAt("messengercompose").goDoCommand("cmd_sendNow");
    await until(() => !windowAt("messengercompose"));
  },

  quit() {
    setTimeout(() => Services.startup.quit(Ci.nsIAppStartup.eAttemptQuit), 500);
  },
};

const [step, parameters, done] = arguments;
(async () => steps[step](...parameters))().then(
  value => done({ value }),
  error => done({ error: `${error}\n${error.stack}\n${JSON.stringify(rows())}` })
);
