"""Files that hold mail in a form that import does not read, each with a way to convert it."""

import re

_OUTLOOK = "it is an Outlook data file; convert it with `readpst -r -o DIR FILE`, and import DIR"
_MSG = "it is an Outlook message; convert it with `msgconvert FILE`, and import the .eml file"
_SERVER = "import the account from its IMAP server instead"
_EXPORT = "export it as mbox or .eml files from the program that made it"
_PACKED = "it is an archive of a kind that is not read; unpack it first"

_OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_MSG_STREAM = "__substg1.0_".encode("utf-16-le")
_BY_CONTENT = {
    re.compile(rb"!BDN"): _OUTLOOK,
    re.compile(rb"\xcf\xad\x12\xfe|JMF[69]"): f"it is a folder of Outlook Express; {_EXPORT}",
    re.compile(rb"2 M[0-9a-f]+ C[0-9a-f]+\n"): f"it is in Dovecot's dbox format; {_SERVER}",
    re.compile(rb"CRYPTED\x03\x07"): f"Dovecot has encrypted it; {_SERVER}",
    re.compile(rb"\*mbx\*\r\n"): f"it is in UW IMAP's mbx format; {_SERVER}",
    re.compile(rb"\x01\x01\x01\x01\r?\n"): "it is an MMDF folder; save its messages to an mbox with mutt",
    re.compile(rb"BABYL OPTIONS:"): "it is a Babyl file; convert it with `M-x unrmail` in Emacs",
    re.compile(rb"7z\xbc\xaf|Rar!\x1a\x07|\x1f\x9d|LZIP"): _PACKED,
}
_BY_SUFFIX = {
    ".pst": _OUTLOOK,
    ".ost": _OUTLOOK,
    ".msg": _MSG,
    **dict.fromkeys((".olm", ".olk15message"), f"it is from Outlook for Mac; {_EXPORT}"),
    **dict.fromkeys((".dbx", ".nsf", ".tbb", ".pmm"), f"it is a mail program's own database; {_EXPORT}"),
}


def by_content(head: bytes) -> str | None:
    if head.startswith(_OLE) and _MSG_STREAM in head:
        return _MSG
    return next((advice for magic, advice in _BY_CONTENT.items() if magic.match(head)), None)


def by_suffix(suffix: str) -> str | None:
    """For a file whose content is not mail as it stands."""
    return _BY_SUFFIX.get(suffix)
