"""TLS for a listener whose certificate is renewed while it serves."""

import logging
from pathlib import Path
from typing import Any

from twisted.internet.protocol import Factory
from twisted.protocols.tls import TLSMemoryBIOFactory

from hashpost.console import explain
from hashpost.daemon import certificate
from hashpost.settings.reader import BadSetting

log = logging.getLogger(__name__)


def office_tls(chain: Path, key: Path) -> Any:
    try:
        return certificate.server_options(chain, key)
    except BadSetting as error:
        raise BadSetting(str(error).replace("tls.", "post_office.", 1)) from None


class RenewedTls(Factory):
    """Wraps `inner`. Connections that are open keep the certificate that they began with."""

    noisy = False

    def __init__(self, inner: Factory, chain: Path, key: Path) -> None:
        self._inner, self._files = inner, (chain, key)
        self._tried = self._contents()
        self._load()

    def buildProtocol(self, addr: Any) -> Any:
        return self._tls.buildProtocol(addr)

    def _load(self) -> None:
        options, expiry = office_tls(*self._files), certificate.expiry(self._files[0])
        self._tls, self.expiry = TLSMemoryBIOFactory(options, False, self._inner), expiry

    def _contents(self) -> list[bytes] | None:
        """Times would miss a link that was turned to an older file."""
        try:
            return [file.read_bytes() for file in self._files]
        except OSError:
            return None

    def reload(self) -> None:
        self._tried = self._contents()
        try:
            self._load()
        except (BadSetting, OSError) as error:  # One of the two files may not have been written yet.
            log.warning("the earlier certificate stays in use: %s", explain(error))
        else:
            log.info("reloaded the certificate, which is valid until %s", self.expiry.date())

    def reload_if_changed(self) -> None:
        if self._contents() != self._tried:
            self.reload()
