"""DNS validation: a domain vouches for an organisation with a TXT record."""

from typing import Any, Literal

from twisted.names import client, dns, error

from delivery.names.spelling import Name
from storage.keys import fingerprint
from storage.reactor import Reactor

_TRIES = (1, 2, 3)  # Seconds to wait for each.
Outcome = Literal["valid", "name only", "other key", "missing", "unreachable", "unknown method"]


def txt_record(name: Name, key: bytes) -> str:
    return f"hashpost={name.hash.hex()} key={fingerprint(key)}"


def judge(texts: list[str], name: Name, key: bytes) -> Outcome:
    """Anyone can register the same name at another key server, so only a record with the key settles it."""
    wanted_hash, wanted_key = txt_record(name, key).split()
    ours = [words for text in texts if wanted_hash in (words := text.lower().split())]
    keys = {word for words in ours for word in words if word.startswith("key=")}
    if wanted_key in keys:
        return "valid"
    return "other key" if keys else "name only" if ours else "missing"


async def check(
    reactor: Reactor, claim: str, name: Name, key: bytes, server: tuple[str, int] | None
) -> Outcome:
    """Ask `server`, or else the system's."""
    method, _, domain = claim.partition(":")
    if method != "dns":
        return "unknown method"
    try:
        configuration, servers = (None, [server]) if server else ("/etc/resolv.conf", None)
        resolver: Any = client.Resolver(configuration, servers, _TRIES, reactor)  # type: ignore[no-untyped-call]
        try:
            answers, _, _ = await resolver.lookupText(domain.encode("ascii"))
        finally:
            if reread := getattr(resolver, "_parseCall", None):  # Twisted offers no way to close a resolver.
                reread.cancel()
    except error.DNSNameError:
        answers = []
    except Exception:  # The resolver fails in many ways, and each means that nothing is known.
        return "unreachable"
    # RFC 1035, 3.3.14: one record can come in several strings.
    texts = [b"".join(a.payload.data).decode(errors="replace") for a in answers if a.type == dns.TXT]
    return judge(texts, name, key)
