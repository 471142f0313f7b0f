"""Opening a backup, or a copy of a local store, and finding the messages in it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from storage import generations, keybox
from storage.backends.base import Backend
from storage.backends.local import LocalStore, salvage
from storage.errors import Damaged, Invalid, LoginFailed, NewerFormat, Unavailable
from storage.sealing import Sealer
from storage.sync import packs
from storage.unlock import from_generations, from_store

_CODE_LETTERS = 32


def open_to_read(path: Path, scratch: Path) -> LocalStore:
    """The file is never written. If it is damaged, what is left of it is copied to `scratch`."""
    with suppress(Damaged, Unavailable):
        store = LocalStore(path, expected=True, read_only=True)
        if store.is_sound():
            return store
        store.close()
    salvage(path, scratch)
    return LocalStore(scratch)


def unlock(store: LocalStore, secret: str, only: str | None) -> tuple[keybox.Opened, Backend]:
    """The account that a password or recovery code opens, among all or in the space `only`."""
    code, found = keybox.canonical_code(secret), []
    tries: list[tuple[keybox.Kind, str]] = [("password", secret)]
    if len(code.replace("-", "")) == _CODE_LETTERS:
        tries.append(("recovery", code))
    with_keys = {*store.spaces(keybox.PARTITION), *store.spaces(generations.INDEX)}
    if not (spaces := sorted(space for space in with_keys if only in (None, space))):
        raise Invalid("the file is not a Hashpost backup" + (" of that account" if only else ""))
    refusal: Exception = LoginFailed(
        "that is neither a password nor the recovery code that the backup was made with"
    )
    for space in spaces:
        for kind, typed in tries:
            try:
                found.append(_open(store.space(space), space, kind, typed))
            except Damaged as error:
                refusal = Damaged(f"in the backup, {error}")
            except LoginFailed:
                pass
    if len(found) > 1:
        names = ", ".join(sorted(opened.name for opened, _ in found))
        raise Invalid(
            f"that password opens several accounts in the file; choose among {names} with --account"
        )
    if not found:
        raise refusal
    return found[0]


def _open(root: Backend, space: str, kind: keybox.Kind, secret: str) -> tuple[keybox.Opened, Backend]:
    """A backup has one set of keys, under the plain names. A copy of a store may have generations."""
    try:
        return from_store(root, space, kind, secret), root
    except (LoginFailed, Damaged, NewerFormat) as error:
        return from_generations(root, generations.listed(root), space, kind, secret, error)


def contents(
    backend: Backend, sealer: Sealer, progress: Callable[[int, int], None]
) -> Iterator[tuple[str, packs.PackReader, list[packs.Member]]]:
    """Each pack whose list of members can be read."""
    names = sorted(packs.finished(backend.list_blobs("summary/")))
    for done, pack in enumerate(names, 1):
        source = packs.PackReader(backend, sealer, pack)
        try:
            members = source.members()
        except Damaged:
            continue
        yield pack, source, members
        progress(done, len(names))
