"""/health and /metrics, for a listener of their own. Every label comes from a fixed set, and names nobody."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import TypeVar
from urllib.parse import urlsplit

import h11
import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from twisted.internet import defer

from delivery.transport.stream import Stream, StreamServer
from postoffice.server import PostOffice
from postoffice.troubles import cause_of
from postoffice.web import BUSY, next_event, respond
from storage.backends.remote import is_loopback
from storage.errors import HashpostError
from storage.threads import in_thread

Labels = TypeVar("Labels", bound=tuple[str, ...])

_CONNECTIONS = 32
_PATIENCE = 5  # Seconds, for a client and for the store.
_COUNT_USERS_EVERY = 900
_FATES = ("dropped", "repeated", "refused", "passed_on", "collected", "forwarded", "queued", "given_up")
_TEXT, _PROMETHEUS = "text/plain; charset=utf-8", "text/plain; version=0.0.4; charset=utf-8"


class Health(msgspec.Struct):
    ok: bool
    problems: list[str]


class Monitor(StreamServer, Collector):
    """`expiry` gives the time at which the certificate in use runs out, if there is one."""

    def __init__(self, office: PostOffice, expiry: Callable[[], float | None] = lambda: None) -> None:
        super().__init__(office.reactor, _CONNECTIONS, BUSY)
        self._office, self._expiry = office, expiry
        self._users, self._counted = 0, float("-inf")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    async def serve(self, stream: Stream) -> None:
        http = h11.Connection(h11.SERVER)
        try:
            request = await next_event(stream, http, self.reactor.seconds() + _PATIENCE)
            status, kind, body = await self._answer(request)
        except (h11.RemoteProtocolError, ValueError):
            status, kind, body = 400, _TEXT, b"the request is malformed\n"
        await respond(stream, http, status, kind, io.BytesIO(body), close=True)

    async def _answer(self, request: h11.Request) -> tuple[int, str, bytes]:
        host, path = dict(request.headers).get(b"host", b"localhost"), request.target.partition(b"?")[0]
        # A web page can reach loopback under a name of its own.
        if not is_loopback(urlsplit(f"//{host.decode('latin-1')}").hostname):
            return 403, _TEXT, b"ask for localhost or a loopback address\n"
        if request.method not in (b"GET", b"HEAD") or path not in (b"/health", b"/metrics"):
            return 404, _TEXT, b"there are GET /health and GET /metrics\n"
        if path == b"/health":
            problems = await self._problems()
            return (
                503 if problems else 200,
                "application/json",
                msgspec.json.encode(Health(not problems, problems)),
            )
        if self._office.changes.readable and self.reactor.seconds() - self._counted > _COUNT_USERS_EVERY:
            with suppress(HashpostError):
                self._users = len(await in_thread(self._office.users.roll.boxes))
                self._counted = self.reactor.seconds()
        return 200, _PROMETHEUS, generate_latest(self._registry)

    async def _problems(self) -> list[str]:
        problems = []
        try:
            await defer.Deferred.fromCoroutine(self._office.changes.check()).addTimeout(
                _PATIENCE, self.reactor
            )
        except HashpostError as error:
            problems.append(cause_of(error))
        except defer.TimeoutError:
            problems.append(f"the store did not answer within {_PATIENCE} s")
        if (expiry := self._expiry()) and expiry < self.reactor.seconds():
            problems.append("the certificate has expired")
        return problems

    def collect(self) -> Iterator[Metric]:
        office, now = self._office, self.reactor.seconds()
        answers = {(path, str(status)): count for (path, status), count in office.web.answers.items()}
        yield _counter("requests", "Requests answered.", ["route", "status"], answers)
        fates = {(fate,): office.envelopes[fate] for fate in _FATES}
        yield _counter("envelopes", "Envelopes, by what became of them.", ["fate"], fates)
        limits = {(what,): count for what, count in office.web.throttling.counts.items()}
        yield _counter("throttled", "Refusals because of a limit.", ["limit"], limits)
        yield _counter("store_requests", "Requests made of the store.", [], {(): office.store.requests})
        queued = office.forwarding.carrying
        for name, text, value in (
            (
                "store_up",
                "Whether the store can be used.",
                office.changes.readable and office.changes.writable,
            ),
            ("users", "Drop boxes, counted every 15 minutes.", self._users),
            ("connections", "Open connections.", office.web.connections),
            (
                "connections_limit",
                "The most connections that are allowed.",
                office.settings.limits.connections,
            ),
            (
                "waiting_clients",
                "Requests that wait for news.",
                sum(each.polls for each in office.changes.followers.values()),
            ),
            ("queue_envelopes", "Envelopes that wait for other offices.", len(queued)),
            (
                "queue_oldest_seconds",
                "How long the oldest has waited.",
                max((now - item.arrived for item in queued), default=0),
            ),
            (
                "certificate_expiry_seconds",
                "When the certificate in use runs out, since 1970.",
                self._expiry(),
            ),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"hashpost_office_{name}", text, value)


def _counter(name: str, text: str, labels: list[str], counts: Mapping[Labels, int]) -> Metric:
    family = CounterMetricFamily(f"hashpost_office_{name}", text, labels=labels)
    for values, count in sorted(counts.items()):
        family.add_metric(values, count)
    return family
