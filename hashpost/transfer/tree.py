"""Mail in files: whatever mix of Maildirs, mboxes, single messages and archives lies under a path."""

import codecs
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from hashpost.transfer import archives, dates, emlx, files, layout, maildir, mbox
from hashpost.transfer.foldernames import folder, from_file
from hashpost.transfer.labels import Labels
from hashpost.transfer.layout import File, FolderPath, Levels
from hashpost.transfer.mail import Date, Failure, Mail, Reading, check_size
from hashpost.transfer.marks import Marks
from hashpost.transfer.nodes import Node, OnDisk
from storage.errors import Invalid
from storage.limits import MAX_MESSAGE


class Tree:
    """Surveys `root` when it is made. All folders go below `into`, if that is given.

    Each file ends as mail, as a failure that names it, or in the count of those that were `ignored`.
    Archives stay open until `read` ends, or until `close`.
    """

    def __init__(self, root: Path, into: str = "", *, mboxo: bool = False) -> None:
        self.folders: list[str] = []
        self.total = 0
        self.ignored = 0
        self.warnings: list[str] = []
        self._into = into
        self._mboxo = mboxo
        self._readers: list[tuple[Node, int, Callable[[], Reading]]] = []
        self._walk = layout.Walk()
        self._archives = ExitStack()
        top = OnDisk.named(root)
        with ExitStack() as unless_found:
            unless_found.callback(self.close)
            try:
                if top.is_dir():
                    self._survey(self._walk.directory(top, layout.place_of(top, bool(into))))
                elif top.is_file():
                    self._file(File(top, FolderPath(), named=True))
                else:
                    raise Invalid("it is not a file or directory" if root.exists() else "it does not exist")
            except (Invalid, OSError) as error:
                raise Invalid(f"cannot import {top.shown}: {_reason(error)}") from error
            if not (self.total or self.folders):
                raise Invalid(f"found no Maildir, mbox or message in {top.shown}")
            unless_found.pop_all()

    def close(self) -> None:
        self._archives.close()

    def read(self) -> Reading:
        with self._archives:
            for node, count, reader in self._readers:
                try:
                    for item in reader():
                        count -= 1
                        yield item
                except (Invalid, OSError) as error:
                    where = node.shown if count <= 1 else f"{node.shown}, its last {count} messages"
                    yield Failure(where, _reason(error))

    # The survey

    def _expect(self, node: Node, count: int, reader: Callable[[], Reading]) -> None:
        self._readers.append((node, count, reader))
        self.total += count

    def _fail(self, node: Node, error: Invalid | OSError) -> None:
        self._expect(node, 1, partial(iter, [Failure(node.shown, _reason(error))]))

    def _folder(self, levels: Levels) -> str:
        return folder([self._into, *levels])

    def _survey(self, sights: Iterable[File | layout.Spare | layout.Unreadable | FolderPath]) -> None:
        for sight in sights:
            match sight:
                case FolderPath():
                    self.folders.append(self._folder(sight.levels))
                case layout.Spare():
                    self.ignored += 1
                case layout.Unreadable():
                    self._fail(sight.node, sight.error)
                case File(letters=letters) if letters and maildir.is_message_name(sight.node.name):
                    self._expect(sight.node, 1, partial(self._maildir_message, sight))
                case File():
                    try:
                        self._file(sight)
                    except (Invalid, OSError) as error:
                        self._fail(sight.node, error)

    def _file(self, file: File) -> None:
        node, head = files.decoded(file.node)
        kind = files.kind(node, head, named=file.named)
        in_maildir = file.letters is not None and not node.name.startswith(".")
        if kind == "archive":
            self._archive(file, node, head)
        elif kind == "mbox" and not (in_maildir and files.holds_one(node)):
            self._mbox(file, node)
        elif kind == "emlx":
            self._expect(node, 1, partial(self._emlx, file))
        elif in_maildir:
            self._expect(node, 1, partial(self._maildir_message, file))
        elif kind == "message":
            self._expect(node, 1, partial(self._single_message, file))
        else:
            self.ignored += 1

    def _archive(self, file: File, node: Node, head: bytes) -> None:
        with ExitStack() as opened:
            top = layout.unwrapped(archives.directory(node, head, opened), node.stem)
            place = (
                layout.place_of(top, bool(self._into))
                if file.named
                else file.place.below(from_file(node.stem))
            )
            before = self.total
            sights = self._walk.directory(top, place)
            self._survey(sorted(sights, key=lambda one: one.node.offset if isinstance(one, File) else 0))
            if self.total > before:
                self._archives.enter_context(opened.pop_all())

    def _mbox(self, file: File, node: Node) -> None:
        place, bundle = file.place, node.parent if node.name == "mbox" else None
        if file.named and bundle:
            place = layout.place_of(bundle, bool(self._into)) if bundle.suffix == ".mbox" else place
        elif bundle and place.levels and not bundle.suffix:  # As readpst writes a folder.
            place = FolderPath(place.levels, (*place.former, node.name))
        elif not ((file.named and self._into) or (bundle and bundle.suffix)):
            place = place.below(from_file(node.stem if node.suffix in files.MBOX_SUFFIXES else node.name))
        with node.open() as opened:
            spans = list(mbox.spans(opened))
        if not spans:  # Else its mail makes the folder, unless labels put all of it elsewhere.
            self.folders.append(self._folder(place.levels))
        self._expect(node, len(spans), partial(self._mbox_messages, node, place, spans))

    # Reading

    def _names(self, levels: Iterable[Levels]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(self._folder, levels)))

    def _mbox_messages(self, node: Node, place: FolderPath, spans: list[tuple[int, int]]) -> Reading:
        modified, labels = dates.of_file(node.modified()), Labels()
        with node.open() as file:
            for number, (start, end) in enumerate(spans, 1):
                origin = f"{node.shown}, message {number} at byte {start}"
                try:
                    entry = mbox.read(file, start, end, mboxo=self._mboxo, labels=labels)
                except Invalid as error:
                    yield Failure(origin, str(error))
                    continue
                if entry is None:
                    yield None
                    continue
                folders = self._names([(label,) for label in entry.labels] or [place.levels])
                former = self._names([(label,) for label in entry.written_labels] or [place.former])
                date = entry.date or modified
                yield Mail(
                    origin, folders, entry.data, entry.flags, date, entry.voucher, former, entry.unquoted
                )
        if labels.in_unknown_language:
            self.warnings.append(
                f"The Gmail labels in {node.shown} are in no language that Hashpost knows, so each is"
                " taken for a folder, and all mail for read. Export it again with Google's language set to"
                " English."
            )

    def _mail(self, file: File, data: bytes, flags: frozenset[str], date: Date | None) -> Mail:
        return Mail(
            file.node.shown,
            self._names([file.place.levels]),
            data,
            flags,
            date or dates.of_file(file.node.modified()),
            maildir.voucher(file.node.name) if file.letters else "",
            self._names([file.place.former]),
        )

    def _maildir_message(self, file: File) -> Reading:
        assert file.letters is not None
        name, modified = file.node.name, dates.of_file(file.node.modified())
        flags = maildir.flags(name, file.letters())
        if exported := maildir.exported(name):  # That holds whatever bytes and date a client appended.
            with file.node.open() as opened:
                data = opened.read(min(exported[1], MAX_MESSAGE) + 1)
            if 0 < len(data) == exported[1] <= MAX_MESSAGE:
                yield self._mail(file, data, flags or frozenset(), dates.of_file(exported[0].seconds))
                return
        node, head = files.decoded(file.node)
        data = _without_mark(files.content(node, head))
        files.check_message(node, head, listed=flags is not None)
        marks = Marks(data)
        if flags is None and node.suffix == ".eml":  # Thunderbird's kind of Maildir.
            yield self._mail(file, data, marks.flags(), marks.date(mbox.first_date(data)))
        else:
            yield self._mail(file, data, flags or frozenset(), marks.date(*maildir.times(name, modified)))

    def _single_message(self, file: File) -> Reading:
        data = _without_mark(files.content(*files.decoded(file.node)))
        marks = Marks(data)
        yield self._mail(file, data, marks.flags(), marks.date(mbox.first_date(data)))

    def _emlx(self, file: File) -> Reading:
        node, head = files.decoded(file.node)
        message = emlx.read(node, files.content(node, head))
        yield self._mail(file, message.data, message.flags, Marks(message.data).date(message.received))


def _without_mark(data: bytes) -> bytes:
    """A byte-order mark would spoil the first field."""
    data = data.removeprefix(codecs.BOM_UTF8)
    check_size(len(data))
    return data


def _reason(error: Invalid | OSError) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error)
