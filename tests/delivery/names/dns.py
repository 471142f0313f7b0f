"""A DNS server on loopback."""

from contextlib import asynccontextmanager

from twisted.internet import defer, reactor
from twisted.names import common, dns, error, server


class _Zone(common.ResolverBase):
    def __init__(self, records):
        super().__init__()
        self.records = records

    def _lookup(self, name, cls, type, timeout):
        found = self.records.get(name.decode())
        if found is None:
            return defer.fail(error.AuthoritativeDomainError(name))
        return defer.succeed(
            ([dns.RRHeader(name, dns.TXT, payload=dns.Record_TXT(*each)) for each in found], [], [])
        )


@asynccontextmanager
async def serving(records):
    """`records` maps a domain to its TXT records, each a list of strings."""
    factory = server.DNSServerFactory(authorities=[_Zone(records)])
    port = reactor.listenUDP(0, dns.DNSDatagramProtocol(factory), interface="127.0.0.1")
    try:
        yield "127.0.0.1", port.getHost().port
    finally:
        await port.stopListening()
