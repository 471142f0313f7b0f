"""An address to listen on."""

import ipaddress
import re

_FORM = re.compile(r"(?:\[(?P<v6>[^]]+)\]:|(?P<v4>[^:]+):)?(?P<port>[0-9]{1,5})")


class Listen:
    """`127.0.0.1:1143`, `[::1]:1143`, `localhost:1143`, or a port alone, which means loopback."""

    def __init__(self, text: str) -> None:
        problem = ValueError("must be an IP address and a port from 1 to 65535, such as 127.0.0.1:1143")
        form = _FORM.fullmatch(text.strip())
        if not form or not 0 < int(form["port"]) < 65536:
            raise problem
        host = form["v6"] or form["v4"] or "localhost"
        try:
            self.ip = ipaddress.ip_address("127.0.0.1" if host.lower() == "localhost" else host)
        except ValueError:
            raise problem from None
        self.port = int(form["port"])

    @property
    def local_host(self) -> str:
        """Where a client on this machine reaches the listener."""
        if self.ip.is_unspecified:
            return "127.0.0.1" if self.ip.version == 4 else "::1"
        return str(self.ip)

    def __str__(self) -> str:
        return f"{self.ip}:{self.port}" if self.ip.version == 4 else f"[{self.ip}]:{self.port}"

    def __repr__(self) -> str:
        return f"Listen('{self}')"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listen) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))
