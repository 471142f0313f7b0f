"""The commands and tests, what each takes, and the extension that each belongs to."""

import msgspec

EXTENSIONS = (
    "body",  # RFC 5173
    "comparator-i;ascii-casemap",
    "comparator-i;ascii-numeric",  # RFC 4790
    "comparator-i;octet",
    "copy",  # RFC 3894
    "encoded-character",
    "envelope",
    "fileinto",
    "imap4flags",  # RFC 5232
    "mailbox",  # RFC 5490
    "relational",  # RFC 5231
    "special-use",  # RFC 8579
    "subaddress",  # RFC 5233
    "variables",  # RFC 5229
)
SENDS_MAIL = ("redirect", "reject", "ereject", "vacation", "vacation-seconds", "notify", "enotify")


class Tag(msgspec.Struct, frozen=True):
    group: str  # One tag of a group may be given.
    needs: str = ""
    takes: str = ""  # The kind of argument that follows it.


class Word(msgspec.Struct, frozen=True):
    takes: tuple[str, ...] = ()  # Each is a kind of argument, a space, and what it means.
    tags: dict[str, Tag] = {}
    needs: str = ""
    first_is_optional: bool = False


_MATCH = {
    ":comparator": Tag("comparator", takes="string"),
    **dict.fromkeys((":is", ":contains", ":matches"), Tag("match")),
    **dict.fromkeys((":value", ":count"), Tag("match", "relational", "string")),
}
_ADDRESS = _MATCH | {
    **dict.fromkeys((":all", ":localpart", ":domain"), Tag("part")),
    **dict.fromkeys((":user", ":detail"), Tag("part", "subaddress")),
}
_FLAGS = {":flags": Tag("flags", "imap4flags", "list")}
_FILEINTO = _FLAGS | {
    ":copy": Tag("copy", "copy"),
    ":create": Tag("create", "mailbox"),
    ":specialuse": Tag("use", "special-use", "string"),
}
_MODIFIERS = {
    **dict.fromkeys((":lower", ":upper"), Tag("case")),
    **dict.fromkeys((":lowerfirst", ":upperfirst"), Tag("first")),
    ":quotewildcard": Tag("quote"),
    ":length": Tag("length"),
}
_TRANSFORMS = {
    **dict.fromkeys((":raw", ":text"), Tag("transform")),
    ":content": Tag("transform", takes="list"),
}
_KEYS = "list what to look for"

FLAG_COMMANDS = ("setflag", "addflag", "removeflag")
COMMANDS = {
    **dict.fromkeys(("if", "elsif", "else", "stop", "discard"), Word()),
    **dict.fromkeys(FLAG_COMMANDS, Word(("string a variable", "list flags"), {}, "imap4flags", True)),
    "require": Word(("list extensions",)),
    "keep": Word((), _FLAGS),
    "fileinto": Word(("string a folder",), _FILEINTO, "fileinto"),
    "set": Word(("string a variable", "string its value"), _MODIFIERS, "variables"),
}
TESTS = {
    **dict.fromkeys(("true", "false", "not", "allof", "anyof"), Word()),
    "address": Word(("list header names", _KEYS), _ADDRESS),
    "body": Word((_KEYS,), _MATCH | _TRANSFORMS, "body"),
    "envelope": Word(('list "from" or "to"', _KEYS), _ADDRESS, "envelope"),
    "exists": Word(("list header names",)),
    "hasflag": Word(("list variables", "list flags"), _MATCH, "imap4flags", True),
    "header": Word(("list header names", _KEYS), _MATCH),
    "mailboxexists": Word(("list folders",), {}, "mailbox"),
    "size": Word(("number a size",), dict.fromkeys((":over", ":under"), Tag("limit"))),
    "specialuse_exists": Word(("string a folder", "list special uses"), {}, "special-use", True),
    "string": Word(("list strings", _KEYS), _MATCH, "variables"),
}
