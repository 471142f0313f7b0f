"""A Thunderbird profile that is ready for an account, and keeps neither its mail nor its password.

Thunderbird applies `user.js` at every start, so that holds what must stay true. What the user may add to,
such as the list of accounts, is put once into `prefs.js`, which Thunderbird rewrites as it likes.
"""

import fcntl
import hashlib
import json
import re
import shlex
from pathlib import Path
from urllib.parse import quote

from delivery import keywords
from delivery.wire.addresses import LOCAL
from hashpost.clients import Profile
from storage import files
from storage.errors import Invalid

Preferences = dict[str, str | int | bool]

_MARK = "hashpost-account"
_SERVER, _SMTP, _BOOK = "mail.server.server1", "mail.smtpserver.smtp1", "ldap_2.servers.hashpost"
_IDENTITIES = "mail.account.account1.identities"
_SOCKETS = {"none": 0, "starttls": 2, "tls": 3}  # nsMsgSocketType
_PLAIN_PASSWORD, _CARDDAV = 3, 102
_TAGS = {
    keywords.LOOKALIKE: ("Lookalike", "#C01C28"),
    keywords.CLEAR: ("In clear", "#C64600"),
    keywords.VERIFIED: ("Verified", "#1B7F3B"),
    keywords.SEALED: ("Sealed", "#1A5FB4"),
}

_NOTHING_KEPT: Preferences = {
    "mail.server.default.offline_download": False,
    "mail.server.default.autosync_offline_stores": False,
    f"{_SERVER}.offline_download": False,
    f"{_SERVER}.autosync_offline_stores": False,
    f"{_SERVER}.spamLevel": 0,  # Its junk filter would write the words of messages to training.dat.
    "mailnews.database.global.indexer.enabled": False,
    "mail.spotlight.enable": False,
    "browser.cache.disk.enable": False,
    "mail.imap.use_disk_cache2": False,
    # An alert writes the start of the body to the folder's .msf file, even if it is not to show it.
    "mail.biff.show_alert": False,
    "mail.biff.alert.show_preview": False,
    "signon.rememberSignons": False,
}
_MARKS_SHOWN: Preferences = {
    "mailnews.headers.extraExpandedHeaders": "Hashpost-Sender Hashpost-Clear-Copy",
    "mail.showCondensedAddresses": False,  # Otherwise a contact's name hides the address that was claimed.
}
_STARTING: Preferences = {
    "mail.accountmanager.accounts": "account1,account2",
    "mail.accountmanager.defaultaccount": "account1",
    "mail.accountmanager.localfoldersserver": "server2",
    "mail.account.lastKey": 2,
    "mail.account.account1.server": "server1",
    "mail.account.account2.server": "server2",
    "mail.server.server2.type": "none",
    "mail.server.server2.hostname": "Local Folders",
    "mail.server.server2.userName": "nobody",
    "mail.server.server2.name": "Local Folders",
    "mail.smtpservers": "smtp1",
    "mail.smtp.defaultserver": "smtp1",
    f"{_SERVER}.login_at_startup": True,
    f"{_SERVER}.check_new_mail": True,
    f"{_SERVER}.check_all_folders_for_new": True,  # Filters put new mail anywhere.
    f"{_SERVER}.using_subscription": False,
    "mail.identity.default.archive_granularity": 0,
    "mail.threadpane.listview": 1,  # The table colours a whole row by its tag.
    "mail.pane_config.dynamic": 0,  # It needs the width that it has above the message.
    "mail.shell.checkDefaultClient": False,
    "mailnews.start_page.enabled": False,
    "mail.inappnotifications.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    # The daemon answers on a machine that has no network, too.
    "offline.autoDetect": False,
    "network.manage-offline-status": False,
}
_WINDOWS = {
    "chrome://messenger/content/SearchDialog.xhtml": {"checkSearchOnline": {"checked": "true"}},
    # On a small screen the usual height leaves no room for the table.
    "chrome://messenger/content/messenger.xhtml": {"messagepaneboxwrapper": {"height": "320"}},
}


def write(folder: Path, profile: Profile, full_name: str | None = None) -> list[str]:
    """Make the profile, or bring one that was made here up to date. Returns the command that starts it."""
    _claim(folder, profile.fingerprint)
    saved, enforced = _text(folder / "prefs.js"), _text(folder / "user.js")
    # A folder's URL has the server's name in it.
    moved = _lines({f"{_SERVER}.hostname": profile.imap.host}) not in enforced
    changes = ({} if saved else _STARTING) | {_IDENTITIES: _identities(saved, profile)}
    for address in profile.addresses:
        prefix = f"mail.identity.{_identity_key(address)}."
        values = _identity(address, profile) if moved or prefix not in saved else {}
        values |= {} if full_name is None else {"fullName": full_name}
        changes |= {prefix + name: value for name, value in values.items()}
    files.replace(folder / "prefs.js", (saved + _lines(changes)).encode())
    heading = "// Written by `hashpost client-config`, which replaces this file.\n"
    files.replace(folder / "user.js", (heading + _lines(_enforced(profile))).encode())
    if not (folder / "xulstore.json").exists():
        files.replace(folder / "xulstore.json", json.dumps(_WINDOWS).encode())
    if profile.certificate_sha256:
        _trust(folder / "cert_override.txt", profile)
    return ["thunderbird", "--profile", str(folder.absolute())]


def advice(command: list[str]) -> str:
    return f"Start Thunderbird with this command, and give the account's password:\n\n  {shlex.join(command)}"


def _claim(folder: Path, fingerprint: str) -> None:
    mark = folder / _MARK
    if mark.is_file():
        if mark.read_bytes().strip() != fingerprint.encode():
            raise Invalid(f"{folder} is the profile of another account; name a new folder")
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise Invalid(f"{folder} exists, and is not a profile that Hashpost made; name a new folder")
    else:
        files.replace(mark, f"{fingerprint}\n".encode())
        folder.chmod(0o700)
    if (lock := folder / ".parentlock").exists():
        with lock.open("rb") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError:
                raise Invalid(f"Thunderbird is using {folder}; close it, and run this again") from None


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _lines(preferences: Preferences) -> str:
    return "".join(
        f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items()
    )


def _user(profile: Profile) -> str:
    """Thunderbird never logs in to IMAP under a name that is not ASCII."""
    return profile.username if profile.username.isascii() else f"{profile.fingerprint}@{LOCAL}"


def _identity_key(address: str) -> str:
    return f"id9{int.from_bytes(hashlib.sha256(address.encode()).digest()) % 10**8:08}"


def _identities(saved: str, profile: Profile) -> str:
    """Those that the user has added stay. Ours are all replaced, unless a locked account hides some."""
    lists = re.findall(rf'(?m)^user_pref\("{re.escape(_IDENTITIES)}", "([\w,]+)"\);', saved)
    before, ours = lists[-1].split(",") if lists else [], list(map(_identity_key, profile.addresses))
    if not profile.complete:
        return ",".join(dict.fromkeys(before + ours))
    return ",".join(ours + [key for key in before if not re.fullmatch(r"id9\d{8}", key)])


def _identity(address: str, profile: Profile) -> Preferences:
    root = f"imap://{quote(_user(profile), safe='')}@{profile.imap.url_host}"
    values: Preferences = {"useremail": address, "valid": True, "smtpServer": "smtp1"}
    for name, picker, use in (
        ("fcc_folder", "fcc_folder", "Sent"),
        ("draft_folder", "drafts_folder", "Drafts"),
        ("archive_folder", "archives_folder", "Archive"),
        ("stationery_folder", "tmpl_folder", "Templates"),
    ):
        values |= {name: f"{root}/{profile.folders.get(use, use)}", f"{picker}_picker_mode": "1"}
    return values


def _enforced(profile: Profile) -> Preferences:
    values: Preferences = {
        f"{_SERVER}.type": "imap",
        f"{_SERVER}.name": f"{profile.username} (Hashpost)",
        f"{_SERVER}.hostname": profile.imap.host,
        f"{_SERVER}.port": profile.imap.port,
        f"{_SERVER}.socketType": _SOCKETS[profile.imap.security],
        f"{_SERVER}.userName": _user(profile),
        f"{_SERVER}.authMethod": _PLAIN_PASSWORD,
        f"{_SMTP}.type": "smtp",
        f"{_SMTP}.hostname": profile.smtp.host,
        f"{_SMTP}.port": profile.smtp.port,
        f"{_SMTP}.try_ssl": _SOCKETS[profile.smtp.security],
        f"{_SMTP}.username": _user(profile),
        f"{_SMTP}.authMethod": _PLAIN_PASSWORD,
        "mail.smtp.useMatchingHostNameServer": True,  # Sending uses the password that was typed for reading.
    }
    if profile.carddav:
        values |= {
            f"{_BOOK}.description": "Hashpost contacts",
            f"{_BOOK}.dirType": _CARDDAV,
            f"{_BOOK}.filename": "hashpost.sqlite",
            f"{_BOOK}.readOnly": True,
            f"{_BOOK}.carddav.url": profile.carddav,
            f"{_BOOK}.carddav.username": _user(profile),
            f"{_BOOK}.carddav.syncinterval": 2,
        }
    for rank, (keyword, (label, colour)) in enumerate(_TAGS.items()):  # The first that applies colours a row.
        tag = f"mailnews.tags.{keyword.lower()}"
        values |= {f"{tag}.tag": label, f"{tag}.color": colour, f"{tag}.ordinal": f"!{rank}"}
    return values | _NOTHING_KEPT | _MARKS_SHOWN


def _trust(path: Path, profile: Profile) -> None:
    """The exception that Thunderbird would ask for: this one certificate, on these two ports."""
    places = [f"{server.url_host}:{server.port}:" for server in (profile.imap, profile.smtp)]
    lines = [line for line in _text(path).splitlines() if line.partition("\t")[0] not in places]
    lines += [f"{one}\tOID.2.16.840.1.101.3.4.2.1\t{profile.certificate_sha256}\t" for one in places]
    files.replace(path, "".join(f"{line}\n" for line in lines).encode())
