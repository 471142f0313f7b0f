"""TLS for a listener whose certificate is renewed while it serves."""

import datetime
import logging
from pathlib import Path
from typing import Any

from cryptography import x509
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
    """Wraps `inner`. Connections that are open keep the certificate that they began with.

    One that clients of `host` would take is never replaced by one that they would refuse.
    """

    noisy = False

    def __init__(self, inner: Factory, chain: Path, key: Path, host: str) -> None:
        self._inner, self._files, self._host = inner, (chain, key), host
        self._tried, self._refusal = self._contents(), ""
        self._served = b""
        self._load()

    def buildProtocol(self, addr: Any) -> Any:
        return self._tls.buildProtocol(addr)

    def _load(self) -> None:
        chain = self._files[0]
        options, expiry, pem = office_tls(*self._files), certificate.expiry(chain), chain.read_bytes()
        if self._served and (flaws := self._flaws(pem)) and not self._flaws(self._served):
            raise BadSetting(f"the one in {chain} {flaws[0]}")
        self._served = pem
        self._tls, self.expiry = TLSMemoryBIOFactory(options, False, self._inner), expiry

    def _flaws(self, pem: bytes) -> list[str]:
        """Those for which clients would refuse it."""
        chain, now = x509.load_pem_x509_certificates(pem), datetime.datetime.now(datetime.UTC)
        names = {
            name.lower()
            for extension in chain[0].extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value.get_values_for_type(x509.DNSName)
        }
        flaws = {
            "has expired": chain[0].not_valid_after_utc < now,
            "is not valid yet": now < chain[0].not_valid_before_utc,
            f"is not for {self._host}": names.isdisjoint([self._host, "*." + self._host.partition(".")[2]]),
            "has a chain that is cut short": pem.count(b"BEGIN CERTIFICATE") > len(chain),
        }
        return [flaw for flaw, present in flaws.items() if present]

    def _contents(self) -> list[bytes] | None:
        """Times would miss a link that was turned to an older file."""
        try:
            return [file.read_bytes() for file in self._files]
        except OSError:
            return None

    def reload(self) -> None:
        self._tried, self._refusal = self._contents(), ""
        self._try()

    def _try(self) -> None:
        try:
            self._load()
        except (OSError, *certificate.MALFORMED) as error:  # A file may be half written.
            if (refusal := explain(error)) != self._refusal:
                log.warning("the earlier certificate stays in use: %s", refusal)
            self._refusal = refusal
        else:
            self._refusal = ""
            log.info("reloaded the certificate, which is valid until %s", self.expiry.date())

    def reload_if_changed(self) -> None:
        if self._contents() != self._tried:
            self.reload()
        elif self._refusal:  # Its time may have come, or that of the earlier one be over.
            self._try()
