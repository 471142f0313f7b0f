"""Real post offices on stores in memory, and the client's way to their handlers, with no HTTP between."""

import io
from collections import defaultdict

from twisted.internet.defer import Deferred

from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import items
from delivery.wire import errors, requests
from delivery.wire.errors import Unreachable
from postoffice.boxes import Boxes
from postoffice.forwarding import Forwarding
from postoffice.keys import Keys
from postoffice.office import Office
from postoffice.settings import Limits, OfficeSettings
from postoffice.web import Call, _as_file
from storage.backends import base
from storage.errors import HashpostError

NEVER = 1e9


class Space:
    """A back end for envelopes that are small enough to need no blobs."""

    def __init__(self):
        self.rows = defaultdict(dict)

    def put_rows(self, partition, rows):
        self.rows[partition].update(rows)

    def get_rows(self, partition, keys):
        return {key: self.rows[partition][key] for key in keys if key in self.rows[partition]}

    def list_rows(self, partition):
        return sorted(self.rows[partition])

    def delete_rows(self, partition, keys):
        for key in keys:
            self.rows[partition].pop(key, None)

    def list_blobs(self, prefix):
        return {}


class Store(base.Store):
    def __init__(self):
        self.spaces = defaultdict(Space)

    def space(self, name):
        return self.spaces[name]

    def copy(self):
        twin = Store()
        for name, space in self.spaces.items():
            for partition, rows in space.rows.items():
                twin.space(name).put_rows(partition, rows)
        return twin

    def envelopes(self):
        """The ids of all that waits in a drop box or the forwarding queue."""
        ids = (item.id for space in self.spaces.values() for item in items(space.rows["envelopes"]))
        return {name.rpartition("-")[2] for name in ids}


class Server:
    def __init__(self, world, domain):
        self.world, self.domain, self.store = world, domain, Store()
        self.office, self.backup, self.room, self.calls = None, None, 1000, {}

    def start(self):
        if self.office is None:
            limits = Limits(box_envelopes=self.room)
            settings = OfficeSettings(domain=self.domain, registration="open", poll=NEVER, limits=limits)
            self.office = Office(
                self.world.clock, self.store, settings, self.world.folder, Client(self.world)
            )
            Keys(self.office)
            Forwarding(self.office, Boxes(self.office).intake)

    def stop(self):
        if office := self.office:
            self.office = None
            self.world.clock.finish(office.tasks.stop())
            for call in list(self.calls):
                call.cancel()

    async def answer(self, path, fields, body):
        call, route = Call(path, "anyone", dict(fields)), self.office.web.routes[path]
        body.seek(0)
        call.file = io.BytesIO(body.read())
        try:
            if route.screen:
                await route.screen(call)
            with _as_file(await route.handler(call)) as answer:
                answer.seek(0)
                return 200, answer.read()
        except HashpostError as error:
            return errors.reply_to(error)


class Client(OfficeClient):
    """A request or its answer may be lost, and an office that stops cuts off the calls that it has."""

    def __init__(self, world, online=lambda: True):
        self._reactor, self._world, self._online = world.clock, world, online
        self._skews, self._discovered, self._idle = {}, {}, {}

    async def _url(self, domain):
        return ""

    async def _request(self, domain, path, fields, body, out, seconds, limit):
        await self._reactor.turn()
        server = self._world.servers[domain]
        if server.office is None or not self._online():
            raise Unreachable(f"cannot connect to {domain}")
        handling = Deferred.fromCoroutine(server.answer(path, fields, body))
        answered = Deferred(lambda _: handling.cancel() if path == requests.LIST else None)
        server.calls[handling] = None
        handling.addErrback(self._world.unless_cancelled)
        handling.addCallback(
            lambda outcome: (server.calls.pop(handling), self._reactor.callLater(0, _give, answered, outcome))
        )
        outcome = await answered
        if outcome is None or not self._online() or self._world.loses_answer():
            raise Unreachable(f"{domain} dropped the connection")
        if outcome[0] != 200:
            raise errors.error_from(domain, *outcome)
        out.write(outcome[1])


def _give(answered, outcome):
    if not answered.called:
        answered.callback(outcome)
