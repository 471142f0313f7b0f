"""Which folder each file belongs to, by the habits of the programs that lay mail out in directories."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial

import msgspec

from hashpost.transfer import maildir
from hashpost.transfer.foldernames import from_file, from_maildir
from hashpost.transfer.nodes import Node
from storage.errors import Invalid

MAX_DEPTH = 64

Levels = tuple[str, ...]

_KMAIL_CHILDREN = re.compile(r"\.(.+)\.directory", re.DOTALL)
_BUNDLES = (".mbox", ".imapmbox")
_BUNDLE_INNARDS = re.compile(r"Messages|Data|[0-9]|[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}")
_BUCKET = re.compile(r"[0-9a-f]{2}")  # Evolution spreads a folder's messages over these.
_WRAPPERS = ("maildir", ".maildir", "mail", "takeout")
_PROFILE_COPIES = ("cache", "cache2", "smart mailboxes")


class FolderPath(msgspec.Struct, frozen=True):
    levels: Levels = ()
    former: Levels = ()  # Where the first release put the same mail.

    def below(self, *levels: str) -> "FolderPath":
        return FolderPath(self.levels + levels, self.former + levels)


class File(msgspec.Struct, frozen=True):
    node: Node
    place: FolderPath
    letters: Callable[[], dict[str, str]] | None = None  # Given for a file in a Maildir's cur or new.
    named: bool = False  # By the user.


class Spare(msgspec.Struct, frozen=True):
    """A link that leads nowhere, a program's own copy of mail that it has elsewhere, or half a delivery."""

    node: Node


class Unreadable(msgspec.Struct, frozen=True):
    node: Node
    error: Invalid | OSError


# A bare `FolderPath` is a folder, which may be empty.
Sights = Iterator[File | Spare | Unreadable | FolderPath]


def place_of(root: Node, into: bool) -> FolderPath:
    """For a directory that the user named. As with an mbox, `--into` replaces the name of a bundle."""
    if _is_subfolder(root):
        return _subfolder(FolderPath(), root.name)
    if root.suffix in _BUNDLES and not into:
        return FolderPath((from_file(root.stem),), ())
    if kmail := _KMAIL_CHILDREN.fullmatch(root.name):
        return FolderPath((from_file(kmail[1]),), ())
    return FolderPath()


def unwrapped(archive: Node, stem: str) -> Node:
    """Without the directories that only wrap what was packed."""
    while len(inside := archive.children()) == 1 and inside[0].is_dir():
        if inside[0].name.lower() not in (*_WRAPPERS, stem.lower()):
            break
        archive = inside[0]
    return archive


class Walk:
    """Every file below a directory is sighted once, so that none is left behind unseen."""

    def __init__(self) -> None:
        self._visited: set[object] = set()

    def directory(self, node: Node, place: FolderPath, depth: int = 0, in_bundle: bool = False) -> Sights:
        if not self._enters(node, depth):
            return
        is_maildir, in_bundle = maildir.is_maildir(node), in_bundle or node.suffix in _BUNDLES
        is_profile = node.child("prefs.js") is not None and (node.has_dir("Mail") or node.has_dir("ImapMail"))
        children, letters = node.children(), cache(partial(maildir.letters, node))
        if is_maildir:
            yield place
        children.sort(key=lambda child: child.name not in (("Mail",) if is_profile else maildir.PARTS))

        def visit(child: Node) -> Sights:
            name = child.name
            if not child.is_dir():
                yield File(child, place) if child.is_file() else Spare(child)
            elif is_maildir and name in ("cur", "new"):
                yield from self._messages(child, place, letters, depth + 1)
            elif _holds_copies(child, is_maildir, is_profile):
                yield from self._spares(child, depth + 1)
            elif is_profile and name in ("Mail", "ImapMail"):
                yield from _each(child.children(), partial(self._server, depth + 2))
            elif _adds_no_level(child, in_bundle):
                same = FolderPath(place.levels, (*place.former, name))
                yield from self.directory(child, same, depth + 1, in_bundle)
            else:
                yield from self.directory(child, _below(place, child), depth + 1, in_bundle)

        yield from _each(children, visit)

    def _enters(self, node: Node, depth: int) -> bool:
        if depth > MAX_DEPTH:
            raise Invalid(f"folders are nested more than {MAX_DEPTH} deep")
        new = node.identity() not in self._visited  # Links may lead in a circle.
        self._visited.add(node.identity())
        return new

    def _server(self, depth: int, node: Node) -> Sights:
        """Thunderbird's local folders go to the top, and each server's below its name."""
        if not node.is_dir():
            yield File(node, FolderPath()) if node.is_file() else Spare(node)
        elif node.name in _PROFILE_COPIES:
            yield from self._spares(node, depth)
        else:
            yield from self.directory(
                node, FolderPath() if node.name == "Local Folders" else FolderPath().below(node.name), depth
            )

    def _messages(
        self, node: Node, place: FolderPath, letters: Callable[[], dict[str, str]], depth: int
    ) -> Sights:
        def visit(child: Node) -> Sights:
            if not child.is_dir():
                yield File(child, place, letters)
            elif _BUCKET.fullmatch(child.name) and not maildir.is_maildir(child):
                yield from self._messages(child, place, letters, depth + 1)
            else:
                yield from self.directory(child, _below(place, child), depth + 1)

        if self._enters(node, depth):
            yield from _each(node.children(), visit)

    def _spares(self, node: Node, depth: int) -> Sights:
        """What a link leads to from here may be mail in its own right, so it does not count as visited."""

        def visit(child: Node) -> Sights:
            yield from self._spares(child, depth + 1) if child.is_dir() else [Spare(child)]

        if depth < MAX_DEPTH and ("spare", node.identity()) not in self._visited:
            self._visited.add(("spare", node.identity()))
            yield from _each(node.children(), visit)


def _each(nodes: list[Node], visit: Callable[[Node], Sights]) -> Sights:
    for node in nodes:
        try:
            yield from visit(node)
        except (Invalid, OSError) as error:
            yield Unreadable(node, error)


def _holds_copies(node: Node, in_maildir: bool, in_profile: bool) -> bool:
    if node.name == "Attachments":  # Apple Mail's, which `emlx` puts back.
        messages = node.sibling("Messages")
        return bool(messages and any(child.suffix == ".emlx" for child in messages.children()))
    return (
        (in_maildir and node.name == "tmp" and not maildir.is_maildir(node))
        or (in_profile and node.name in _PROFILE_COPIES)
        or node.suffix == ".mozmsgs"  # Thunderbird's excerpts for the system's search.
    )


def _adds_no_level(node: Node, in_bundle: bool) -> bool:
    if maildir.is_maildir(node):
        return False
    if node.name == "folders":  # Evolution's cache of an IMAP account.
        return node.sibling("folders.db") is not None
    if node.name == "subfolders":
        return all(child.is_dir() for child in node.children())
    return in_bundle and _BUNDLE_INNARDS.fullmatch(node.name) is not None and not node.child("mbox")


def _is_subfolder(node: Node) -> bool:
    """As in Maildir++. ~/.maildir is a common name for a whole Maildir."""
    return node.name.startswith(".") and node.name.lower() != ".maildir" and maildir.is_maildir(node)


def _subfolder(place: FolderPath, name: str) -> FolderPath:
    former = tuple(from_file(level, utf7=True) for level in name.split(".") if level)
    # Evolution's `..Bills` is below its inbox, which is the Maildir itself.
    inbox = ("INBOX",) if name.startswith("..") and not place.levels else ()
    return FolderPath(place.levels + inbox + from_maildir(name), place.former + former)


def _below(place: FolderPath, node: Node) -> FolderPath:
    if _is_subfolder(node):
        return _subfolder(place, node.name)
    if kmail := _KMAIL_CHILDREN.fullmatch(node.name):
        return place.below(from_file(kmail[1]))
    # Thunderbird keeps the folders below X in X.sbd; Apple Mail keeps X in X.mbox.
    name = node.name.removesuffix(".sbd").removesuffix(".mbox").removesuffix(".imapmbox")
    return place.below(from_file(name.lstrip(".") or name, utf7=True))
