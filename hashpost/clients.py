"""Settings for mail clients, in each one's own syntax."""

import re
import shlex
from typing import Literal
from urllib.parse import quote

import msgspec

from delivery import keywords
from hashpost.console import table

Security = Literal["none", "starttls", "tls"]


_MUTT_FOLDERS = {"record": "Sent", "postponed": "Drafts", "trash": "Trash", "mbox": "Archive"}
_MUTT_LINES = {
    "verified": "^Hashpost-Sender: (daemon|[^ ;]+; from=match)",
    "mismatch": "^Hashpost-Sender: [^ ;]+; from=mismatch",
    "unsigned": "^Hashpost-Sender: unauthenticated",
    "lookalike": "^From:.*([[]not your contact]|[?]b[?]W25vdCB5b3VyIGM=)",  # Also as an encoded word.
    "clear": "^Hashpost-Clear-Copy:",
}
_MUTT_COLOURS = {
    "lookalike": "red",
    "mismatch": "red",
    "verified": "green",
    "unsigned": "default",
}  # By rank.


class Server(msgspec.Struct):
    host: str
    port: int
    security: Security

    @property
    def url_host(self) -> str:
        return f"[{self.host}]" if ":" in self.host else self.host

    def url(self, scheme: str, user: str) -> str:
        return f"{scheme}{'s' if self.security == 'tls' else ''}://{quote(user)}@{self.url_host}:{self.port}/"


class Profile(msgspec.Struct):
    username: str
    address: str
    imap: Server
    smtp: Server
    certificate: str | None = None  # The file to trust, when TLS is in use.
    certificate_sha256: str | None = None
    addresses: list[str] = []  # All that the account may write from, starting with `address`.
    complete: bool = False  # The account was open, so that its names and ordinary addresses are among them.
    folders: dict[str, str] = {}  # The folder that serves as Sent, Drafts and so on.
    carddav: str | None = None  # The address book's URL.

    @property
    def fingerprint(self) -> str:
        return self.addresses[-1].partition("@")[0]


def thunderbird(profile: Profile) -> str:
    security = {"none": "None", "starttls": "STARTTLS", "tls": "SSL/TLS"}
    imap, smtp = profile.imap, profile.smtp
    rows = [
        ("", "Incoming (IMAP)", "Outgoing (SMTP)"),
        ("Hostname", imap.host, smtp.host),
        ("Port", str(imap.port), str(smtp.port)),
        ("Connection security", security[imap.security], security[smtp.security]),
        ("Authentication method", "Normal password", "Normal password"),
        ("Username", profile.username, profile.username),
    ]
    tags = " ".join(keywords.ALL)
    if profile.certificate:
        advice = f"Accept the certificate only if its SHA-256 fingerprint is\n{profile.certificate_sha256}"
    else:
        advice = "A warning about encryption can be accepted: the connection never leaves this machine."
    return (
        "In Thunderbird or any other client, add an email account and configure it manually.\n\n"
        f"Email address: {profile.address}\n\n{table(rows)}\n\n{advice}\n"
        + (f"Your contacts are in the CardDAV address book {profile.carddav}\n" if profile.carddav else "")
        + f"These tags show what is genuine and what went sealed: {tags}\n\n"
        "Set up by hand, Thunderbird keeps your mail and password on disk. This profile does not:\n"
        f"  hashpost client-config thunderbird {profile.username} --profile DIR"
    )


def mutt(profile: Profile, invocation: list[str], full_name: str | None = None) -> str:
    secure = "yes" if profile.certificate else "no"
    query = shlex.join([*invocation, "contact", "query", profile.username]).replace("%", "%%")
    values = {
        "from": profile.address,
        "use_from": "yes",
        "use_envelope_from": "yes",
        "folder": profile.imap.url("imap", profile.username),
        "spoolfile": "+INBOX",
        **{name: f"+{profile.folders.get(use, use)}" for name, use in _MUTT_FOLDERS.items()},
        "imap_idle": "yes",
        "imap_check_subscribed": "yes",
        "smtp_url": profile.smtp.url("smtp", profile.username),
        "smtp_authenticators": "plain",
        "ssl_starttls": secure,
        "ssl_force_tls": secure,
        "query_command": f"{query} %s",
        "query_format": "%4c %t %-45.45a %?e?(%e)?",  # The default cuts our addresses short.
        "reverse_name": "yes",  # A reply goes out from the address that was written to.
        "imap_headers": "Hashpost-Sender Hashpost-Clear-Copy",
        "spam_separator": ",",
        "index_format": "%4C %Z %{%b %d} %-9@verdict@ %-5@clear@ %-20.20L %s",
    }
    if full_name:
        values["realname"] = full_name
    own = "|".join(
        re.sub(r"[^\w@-]", lambda found: f"[{found[0]}]".replace("[^]", r"\^"), one)
        for one in profile.addresses
    )
    if profile.certificate:
        values["certificate_file"] = profile.certificate
    return "\n".join(
        [
            "# Save this to a file, and run `mutt -F FILE` or `source` it from your muttrc.",
            *(f"set {name} = {_quoted(value, '$`')}" for name, value in values.items()),
            "# These caches would hold mail in clear.",
            "unset header_cache message_cachedir",
            "unignore Hashpost-Sender Hashpost-Clear-Copy",
            *([f"alternates {_quoted(f'^({own})$', '$`')}"] if own else []),
            "# mutt cannot show keywords, so the marks in the index come from the verdict's field.",
            *(f"spam '{line}' {mark}" for mark, line in _MUTT_LINES.items()),
            *(f"index-format-hook verdict '~H {mark}' {mark}" for mark in _MUTT_COLOURS),
            "index-format-hook clear '~H clear' clear",
            *(
                f"color index {colour} default '~H {mark}'"
                for mark, colour in reversed(_MUTT_COLOURS.items())
            ),
        ]
    )


def mbsync(profile: Profile, maildir: str) -> str:
    # mbsync's own names are ASCII words, and a dot or colon in one means something else.
    label = "hashpost-" + "".join(
        c if c.isascii() and c.isalnum() else f"_{ord(c):x}" for c in profile.username
    )
    security = {"none": "None", "starttls": "STARTTLS", "tls": "IMAPS"}[profile.imap.security]
    folder = maildir.rstrip("/")
    return "\n".join(
        [
            f"# Add this to ~/.mbsyncrc, make the folder named under Path, and run `mbsync {label}`.",
            "# That folder holds your mail in clear.",
            f"IMAPAccount {label}",
            f"Host {profile.imap.host}",
            f"Port {profile.imap.port}",
            f"User {_quoted(profile.username)}",
            "# mbsync asks for the password, unless PassCmd names a command that prints it.",
            "AuthMechs LOGIN",
            f"SSLType {security}",
            *([f"CertificateFile {_quoted(profile.certificate)}"] if profile.certificate else []),
            "",
            f"IMAPStore {label}-remote",
            f"Account {label}",
            "",
            f"MaildirStore {label}-local",
            f"Path {_quoted(folder + '/')}",
            f"Inbox {_quoted(folder + '/INBOX')}",
            "SubFolders Verbatim",
            "",
            f"Channel {label}",
            f"Far :{label}-remote:",
            f"Near :{label}-local:",
            "Patterns *",
            "Create Both",
            "Expunge Both",
            "CopyArrivalDate yes",
            "SyncState *",
        ]
    )


def _quoted(text: str, special: str = "") -> str:
    escapes = {ord(char): "\\" + char for char in '\\"' + special}
    return f'"{text.translate(escapes)}"'
