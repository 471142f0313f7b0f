"""FETCH, and the catching up that QRESYNC adds to it and to SELECT."""

from collections.abc import Sequence

from imapproxy.errors import Bad
from imapproxy.fetching.sender import Sender
from imapproxy.state.session import Session
from imapproxy.wire import sets
from imapproxy.wire.fetch import Content, Fetch
from imapproxy.wire.scanner import MAX_NUMBER
from storage.account import Reader
from storage.replica import listing, masks


async def fetch(session: Session, command: Fetch) -> str | None:
    view, items, since = session.view, list(command.items), command.changed_since
    if command.vanished and not session.qresync:
        raise Bad("VANISHED needs ENABLE QRESYNC")
    spans = view.spans(command.messages)
    if command.messages.by_uid:
        items.append("UID")
    if since is not None:
        items.append("MODSEQ")
    if "MODSEQ" in items:
        session.use_condstore()
    positions: Sequence[int]
    if since is None:
        positions = masks.joined(spans)
    else:
        # Here `*` reaches past the last message, which may be among the vanished (RFC 7162 §3.2.6).
        asked = command.messages.resolved(MAX_NUMBER) or tuple(sets.runs(view.saved))
        positions = await changes_since(session, since, spans, asked if command.vanished else ())
    marks_seen = not view.readonly and any(isinstance(item, Content) and not item.peek for item in items)
    sender = Sender(session, items, marks_seen)
    await sender.send(positions)
    return "EXPUNGEISSUED" if sender.missed and not command.messages.by_uid else None


async def changes_since(
    session: Session, since: int, spans: list[range], asked: sets.Ranges
) -> Sequence[int]:
    """Say which of the `asked` UIDs have vanished, and return the positions in `spans` that have changed."""
    view = session.view
    if since >= view.index.modseq:
        return []

    def find(reader: Reader) -> tuple[str, Sequence[int]]:
        index = view.index
        # A message that still has a number is reported when it loses it, and not as one of the earlier.
        vanished = sets.within(listing.vanished(reader, view.id, since) if asked else (), asked)
        earlier = (uid for uid in vanished if uid < index.mailbox.uidnext and index.position(uid) is None)
        changed = masks.both(index.changed_since(reader.db, since), masks.of(spans))
        return sets.write(earlier), masks.positions(masks.less(changed, view.gone))

    earlier, positions = await session.account.read(find)
    if earlier:
        session.send(f"* VANISHED (EARLIER) {earlier}\r\n".encode())
    return positions
