"""Opening an account's key box from the store, or from this device's copy when the store fails to."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from enum import Enum
from functools import partial

from storage import generations, keybox
from storage.backends.base import Backend
from storage.errors import (
    AlreadyExists,
    Damaged,
    LoginFailed,
    NeedsRepair,
    NewerFormat,
    Superseded,
    Unavailable,
)
from storage.generations import Generation
from storage.home import Copy, Home
from storage.rekey import records
from storage.replica.database import looking
from storage.replica.reader import Reader
from storage.replica.replica import FILE
from storage.sealing import store_sealer
from storage.sync import ownership, slots


class NotAdmitted(LoginFailed):
    """The secret opens the keys, and the post office or a later generation of the account wants another."""


class Source(Enum):
    STORE = "store"
    OFFLINE = "offline"  # The copy, since the store is unreachable.
    DISPUTED = "disputed"  # The copy, though the store says no. The log must show which of them is right.
    ELSEWHERE = "elsewhere"  # The copy, since the store is a post office that the account has never been at.
    BACKUP = "backup"


def unlock(
    home: Home, backend: Backend, kind: keybox.Kind, secret: str, host: str = ""
) -> tuple[keybox.Opened, Source]:
    """Blocks. Whether an account exists does not change which error is raised."""
    copy = home.copy()
    try:
        backend.sign_in(secret)
    except Unavailable as error:
        return from_copy(home, kind, secret, error), Source.OFFLINE
    except LoginFailed as error:
        opened = from_copy(home, kind, secret, error)
        if copy and copy.host not in (None, host):
            return opened, Source.ELSEWHERE
        raise LoginFailed(
            f"{error} at {host}, though this device knew it. If it was changed, use the new one."
            f" {ownership.ways_back(opened.name)}"
        ) from None
    root = generations.root_of(backend)
    try:
        opened = from_store(_part_of(root, copy), home.space, kind, secret, copy)
    except Unavailable as error:
        return from_copy(home, kind, secret, error), Source.OFFLINE
    except (LoginFailed, Damaged) as error:
        try:
            return from_copy(home, kind, secret, error), Source.DISPUTED
        except (LoginFailed, Damaged) as refusal:
            opened = _from_later(home, root, kind, secret, refusal)
    except NewerFormat as refusal:  # No seal covers that version, and the box may be one that was given up.
        opened = _from_later(home, root, kind, secret, refusal)
    check_same(home, opened)
    return opened, Source.DISPUTED if opened.flawed else Source.STORE


def _from_later(
    home: Home, root: Backend, kind: keybox.Kind, secret: str, refusal: Exception
) -> keybox.Opened:
    """A secret that the old keys have ever had leads nowhere: a thief may have made a generation for it."""
    copy = home.copy()
    later = generations.successors(root, copy.known.public) if copy else generations.listed(root)
    opened = from_generations(root, later, home.space, kind, secret, refusal)[0]
    for keys in opened.retired:
        if copy and keys.public == copy.known.public:
            had, rekeys = set(copy.rows), dict[str, records.Rekey]()
            with looking(home.directory / FILE, keys.subkey("replica")) as db:
                if db:
                    had.update(Reader(db).record_keys(slots.SPACE))
                    rekeys = records.all_of(Reader(db), opened.retired)
            is_old = any(records.had_password(rekey, secret) for rekey in rekeys.values())
            if is_old or keybox.slot_of(copy.rows["salt"], kind, secret) in had:
                raise refusal
    return opened


def _part_of(root: Backend, copy: Copy | None) -> Backend:
    """Where the key box is that this device has a copy of."""
    if copy and generations.FOLLOWS in copy.rows:
        return Generation(root, generations.id_of(copy.known.public))
    return root


def from_generations(
    root: Backend, among: Iterable[str], space: str, kind: keybox.Kind, secret: str, refusal: Exception
) -> tuple[keybox.Opened, Backend]:
    """The first that the secret opens. A thief can add generations, so none may hide another."""
    for generation in among:
        try:
            opened = from_store(Generation(root, generation), space, kind, secret)
        except (Damaged, NewerFormat) as error:
            refusal = error if isinstance(refusal, LoginFailed) else refusal
        except LoginFailed:
            continue
        else:
            return opened, generations.of(root, opened.keys, opened.retired)
    raise refusal


def from_store(
    backend: Backend, space: str, kind: keybox.Kind, secret: str, copy: Copy | None = None
) -> keybox.Opened:
    read = partial(backend.get_rows, keybox.PARTITION)

    def listed() -> list[str]:
        """Trying each slot is slow, and of no use where the salt is known to be right."""
        is_right = copy is not None and read(["salt"]).get("salt") == copy.rows.get("salt")
        return [] if is_right else backend.list_rows(keybox.PARTITION)

    return keybox.open_box(
        read, space, kind, secret, listed, lambda keys: ownership.opens_anything(backend, store_sealer(keys))
    )


def check_same(home: Home, opened: keybox.Opened, where: str = "store") -> None:
    copy = home.copy()
    if (
        copy is not None
        and not (where == "store" and copy.known.public.fingerprint in opened.earlier)
        and copy.known.public != opened.keys.public
        and not copy.rows.items() & opened.rows.items()
    ):
        raise Damaged(
            f"the {where}'s account {opened.name} is not the one on this device. To use it, stop Hashpost and"
            f" move {home.directory} out of the data directory; keep it, as it may be the only copy of mail"
        )


def from_copy(home: Home, kind: keybox.Kind, secret: str, cause: Exception) -> keybox.Opened:
    copy = home.copy()
    rows = copy.rows if copy else {}

    def read(keys: Collection[str]) -> dict[str, bytes]:
        return {key: rows[key] for key in keys if key in rows}

    try:
        return keybox.open_box(read, home.space, kind, secret)
    except LoginFailed:
        if isinstance(cause, Unavailable) and not isinstance(cause, NeedsRepair):
            raise Unavailable(
                f"{cause}; and no key box on this device opens with that name and password"
            ) from None
        raise cause from None


def sign_in_or_enrol(home: Home, backend: Backend, opened: keybox.Opened, secret: str) -> None:
    """At a post office. A backup's secret may have been replaced since, and must not become the login."""
    with suppress(LoginFailed):
        return backend.sign_in(secret)
    copy = home.copy()
    with suppress(AlreadyExists):
        if copy is None or opened.slot in copy.rows:
            return backend.enrol(secret)
    raise NotAdmitted("the post office does not take this password for an account of that name")


def check_present(home: Home, copy: Copy, backend: Backend, host: str) -> None:
    """Without a password: raises `NeedsRepair` unless the store is known to be the one with this account."""
    name = copy.name
    if host:
        if copy.host not in (None, host):
            raise ownership.elsewhere(name, host)
        return
    if generations.successors(backend, copy.known.public):
        own = Superseded(name, own=True)
        raise own if own.problem in home.status().problems else Superseded(name)
    backend = _part_of(backend, copy)
    box = backend.get_rows(keybox.PARTITION, ["public", "salt"])
    if box.get("public") == copy.rows["public"]:
        return
    if box.items() & copy.rows.items() or (not box and backend.list_rows("log")):
        raise NeedsRepair(f"the key box of account {name} is damaged", f"Run `hashpost verify {name}`.")
    raise ownership.foreign(name) if box else ownership.absent(name)
