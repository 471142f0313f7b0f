"""Responses that the view can give alone: UID, FLAGS and MODSEQ."""

from collections.abc import Collection, Sequence

from imapproxy.state.session import Session
from imapproxy.state.view import View
from storage.replica.sql import slices

FORMS = {"UID": b"UID %d", "FLAGS": b"FLAGS (%s)", "MODSEQ": b"MODSEQ (%d)"}

_AT_ONCE = 4096


def values(view: View, name: str, positions: Sequence[int]) -> Sequence[int | bytes]:
    if name == "FLAGS":
        return view.flags(positions)
    column = view.index.uids if name == "UID" else view.index.modseqs
    if isinstance(positions, range):
        return column[positions.start : positions.stop]
    return [column[at] for at in positions]


def fill(form: bytes, positions: Sequence[int], columns: Sequence[Sequence[int | bytes]]) -> bytes:
    width = 1 + len(columns)
    cells: list[int | bytes] = [0] * (width * len(positions))
    if isinstance(positions, range):
        cells[::width] = range(positions.start + 1, positions.stop + 1)
    else:
        cells[::width] = [at + 1 for at in positions]
    for offset, column in enumerate(columns, 1):
        cells[offset::width] = column
    return form * len(positions) % tuple(cells)


def change_items(session: Session, uid: bool = True) -> list[str]:
    """What tells of a change of flags (RFC 7162 §3.2.4, RFC 9051 §7.5.2)."""
    if session.condstore:
        return ["UID", "FLAGS", "MODSEQ"]
    return ["UID", "FLAGS"] if uid or session.rev2 else ["FLAGS"]


def note_told(session: Session, positions: Sequence[int], names: Collection[object]) -> None:
    """A response with these items leaves nothing to report about these messages."""
    view = session.view
    if view.changed and all(name in names for name in change_items(session, uid=False)):
        view.note_told(positions)


async def send(session: Session, positions: Sequence[int], names: Collection[str]) -> None:
    view = session.view
    ordered = [name for name in FORMS if name in names]
    line = b"* %%d FETCH (%s)\r\n" % b" ".join(FORMS[name] for name in ordered)
    # With many keywords, a line can be a thousand times its usual length.
    step = max(1, _AT_ONCE * 256 // (256 + sum(map(len, view.keywords))))
    for count, some in enumerate(slices(positions, step)):
        if count:
            await session.connection.drain()
        session.send(fill(line, some, [values(view, name, some) for name in ordered]))
        note_told(session, some, names)
