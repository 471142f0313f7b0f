"""Names and organisations (BitMaelum).

Each serial of a name is a row that is written once, so of two requests that follow the same serial exactly
one takes effect, whichever processes they reach.
"""

import hashlib

from delivery.wire import names
from delivery.wire.errors import Forbidden
from delivery.wire.names import EMPTY, Admission, Filing, Holding, Membership, NameRecord, NameState, Order
from delivery.wire.versions import unversioned, versioned
from postoffice.changelog import NAME
from postoffice.mirror import Mirror
from postoffice.office import Office
from postoffice.web import Call
from postoffice.writeonce import decide
from storage.backends.base import Backend
from storage.errors import AlreadyExists, Invalid, NotFound
from storage.keys import fingerprint
from storage.threads import in_thread

VERSION = 1
SPACE = "names"
CHANGES_PER_HOUR = 1000  # From one IP address.
_RESERVED = {names.part_hash(name) for name in names.RESERVED}


class KeyServer:
    def __init__(self, office: Office) -> None:
        self._office, self._domain = office, office.domain
        self._backend = office.store.space(SPACE)
        room = 4 * office.settings.limits.connections
        self._states = Mirror(office.changes, NAME, lambda key: self._entry(bytes.fromhex(key)), room)
        self._changes = office.rate_limit(CHANGES_PER_HOUR, 3600, "changes of names")
        self._lookups = office.rate_limit(office.settings.limits.requests_per_minute, 60, "look-ups of names")
        office.route(names.TERMS, self._terms, limit=names.MAX_REQUEST)
        office.route(names.LOOKUP, self._lookup, limit=names.MAX_REQUEST, waits=True)
        office.route(names.HISTORY, self._history, limit=names.MAX_REQUEST)
        office.route(names.FILE, self._file, limit=names.MAX_REQUEST)
        office.route(names.ORDER, self._order, limit=names.MAX_REQUEST)
        office.route(names.ADMIT, self._admit, limit=names.MAX_REQUEST)

    async def _terms(self, call: Call) -> names.Terms:
        return names.Terms(self._office.settings.name_difficulty)

    async def _lookup(self, call: Call) -> list[NameState]:
        lookup = call.decode(names.Lookup)
        self._lookups.take(call.client, len(lookup.hashes))
        return await self._states.until(
            [each.hex() for each in lookup.hashes],
            lambda states: [state.serial for state in states] != lookup.known,
            lookup.wait,
        )

    async def _history(self, call: Call) -> list[NameState]:
        request = call.decode(names.History)
        self._lookups.take(call.client, names.MAX_LOOKUP)
        return await in_thread(entries, self._backend, request.hash, request.first, names.MAX_LOOKUP)

    async def _file(self, call: Call) -> None:
        self._changes.take(call.client)
        await self._states.changed((await in_thread(self._take_filing, call.decode(Filing))).hex())

    async def _order(self, call: Call) -> None:
        self._changes.take(call.client)
        await self._states.changed((await in_thread(self._take_order, call.decode(names.Ordering))).hex())

    async def _admit(self, call: Call) -> None:
        self._changes.take(call.client)
        await self._office.users.admit(await in_thread(self._check_admission, call.decode(Admission)))

    # All that follows blocks.

    def _entry(self, hash: bytes) -> NameState:
        return next(iter(entries(self._backend, hash)), NameState())

    def _standing(
        self, request: Filing | names.Ordering, hash: bytes
    ) -> tuple[NameState, Holding | None, Membership | None]:
        """What is on file, who holds the name, and the organisation that it falls under."""
        if names.name_hash(request.user, request.organisation) != hash:
            raise Invalid("the user and organisation hashes do not make up the address")
        if request.organisation in _RESERVED or request.user == request.organisation == EMPTY:
            raise Forbidden("that name is reserved")
        membership, keys = None, tuple[bytes, ...]()
        if EMPTY not in (request.user, request.organisation):
            parent = names.name_hash(EMPTY, request.organisation)
            organisation = names.checked(self._entry(parent), self._domain, parent)
            if organisation is None:
                raise NotFound("the organisation is not registered")
            membership, keys = Membership(request.organisation, organisation.key), organisation.keys
        entry = self._entry(hash)
        held = names.checked(entry, self._domain, hash)
        memberships = [membership, *(Membership(request.organisation, key) for key in keys)]
        return entry, held if held and held.record.member_of in memberships else None, membership

    def _take_filing(self, filing: Filing) -> bytes:
        record, key = NameRecord.opened(filing.record)
        new = NameState(record.serial, filing.record)
        filed = names.checked(new, self._domain, record.hash)
        assert filed
        old, held, membership = self._standing(filing, record.hash)
        if held and held.key not in filed.keys[:2]:
            raise AlreadyExists("the name is registered to another key")
        if not (held and held.key == key) and record.proof.bits < self._office.settings.name_difficulty:
            raise Invalid(f"the proof of work must have {self._office.settings.name_difficulty} bits")
        if record.member_of != membership:
            raise Invalid("the record does not name the organisation that it falls under")
        is_organisation = filing.user == EMPTY
        if bool(record.key_record) == is_organisation or (record.validations and not is_organisation):
            raise Invalid("a person has a key record, and only an organisation has validations")
        if membership and held and record.route != held.route:
            raise Forbidden("only the organisation can change a member's route")
        if membership and not held:
            _check_token(filing.token, record, membership)
        succeed(self._backend, record.hash, old, new)
        return record.hash

    def _take_order(self, ordering: names.Ordering) -> bytes:
        order, signer = Order.opened(ordering.order)
        if order.server != self._domain or order.action == "admit":
            raise Invalid("the order is a token, or is meant for another key server")
        old, held, membership = self._standing(ordering, order.hash)
        by_organisation = membership is not None and signer == membership.key
        # Removing a member who has not registered yet voids their token.
        if not held and not (by_organisation and order.action == "remove"):
            raise NotFound("the name is not registered")
        if not by_organisation and not (held and signer == held.key and order.action == "remove"):
            raise Forbidden("the order is not signed by a key that may give it")
        if order.action == "route" and held and held.record.member_of != membership:
            raise Forbidden("the member must log in once, to take up the organisation's new key")
        rerouted = NameState(order.serial, old.record, ordering.order)
        succeed(
            self._backend, order.hash, old, rerouted if order.action == "route" else NameState(order.serial)
        )
        return order.hash

    def _check_admission(self, admission: Admission) -> bytes:
        """The member's key record, if they may have a drop box here. The key server may be another office."""
        record, key = NameRecord.opened(admission.record)
        names.checked(NameState(record.serial, admission.record), record.server, record.hash)
        token, signer = Order.opened(admission.token)
        if record.member_of is None or signer != record.member_of.key:
            raise Forbidden("the token is not signed by the member's organisation")
        if token.action != "admit" or (token.server, token.hash) != (record.server, record.hash):
            raise Forbidden("the token was issued for another address")
        route, keys = token.route, [signer]
        if admission.organisation:
            organisation, holder = NameRecord.opened(admission.organisation)
            if (holder, organisation.hash) == (signer, record.member_of.hash):
                filed = names.checked(
                    NameState(0, admission.organisation), organisation.server, organisation.hash
                )
                route, keys = route or organisation.route, list(filed.keys) if filed else keys
        if route != self._domain:
            raise Forbidden("the token was issued for another post office")
        settings = self._office.settings
        hosted = any(fingerprint(each) in map(str.lower, settings.organisations) for each in keys)
        if settings.registration != "open" and not hosted:
            raise Forbidden(
                "this post office does not host the organisation; "
                f"its operator can add {fingerprint(signer)} to post_office.organisations"
            )
        if decide(self._backend, "tokens", hashlib.sha256(admission.token).hexdigest(), key) != key:
            raise Forbidden("the token has been used by another account")
        return record.key_record


def entries(backend: Backend, hash: bytes, first: int = 0, most: int = 1) -> list[NameState]:
    """The last `most` of a name's, from serial `first` on. Blocks."""
    serials = [serial for serial in backend.list_rows(hash.hex())[-most:] if int(serial) >= first]
    rows = backend.get_rows(hash.hex(), serials) if serials else {}
    return [unversioned(VERSION, rows[serial], NameState, "the name's entry") for serial in serials]


def succeed(backend: Backend, hash: bytes, old: NameState, new: NameState) -> None:
    """Blocks."""
    if new.serial != old.serial + 1:
        raise Invalid(f"the request has serial {new.serial}, but the next is {old.serial + 1}")
    stored = versioned(VERSION, new)
    if decide(backend, hash.hex(), f"{new.serial:012d}", stored) != stored:
        raise AlreadyExists("another request for that name came first")


def _check_token(signed: bytes | None, record: NameRecord, membership: Membership) -> None:
    if signed is None:
        raise Forbidden("a member of an organisation needs its token to register")
    token, signer = Order.opened(signed)
    if signer != membership.key:
        raise Forbidden("the token is not signed by the organisation")
    if token != Order("admit", record.server, record.hash, token.serial, record.route):
        raise Forbidden("the token was issued for another address or route")
    if token.serial != record.serial:
        raise Forbidden("the token has been used or withdrawn")
