"""The steps of `hashpost post-office check`. One that needs an earlier one to have passed is skipped."""

import os
import socket
import ssl
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Literal

import msgspec

from delivery.wire import requests
from delivery.wire.addresses import checked_url
from delivery.wire.envelope import new_id
from delivery.wire.errors import Forbidden, Throttled, WrongTime
from delivery.wire.records import KeyRecord
from hashpost import console
from hashpost.commands.postoffice.access import office_store
from hashpost.commands.postoffice.visit import Fault, TlsFault, Visit
from hashpost.daemon.renewal import office_tls
from hashpost.settings import Settings
from hashpost.settings.listen import Listen
from hashpost.settings.office import domain_of, listeners
from hashpost.units import format_duration, format_size
from postoffice.operating.users import Register
from postoffice.roll import Roll
from postoffice.tokens import Tokens, hashed
from storage.errors import HashpostError, Invalid, LoginFailed
from storage.keys import Keys

_ENVELOPE = 2 << 20  # More than proxies allow by default.
_RENEW_WITHIN = 14 * 86400
_A_HOLIDAY = 30 * 86400
_WAIT = 10
_RESTART = "Restart the office, which reads its settings only when it starts."

_encode = msgspec.msgpack.encode


class Finding(msgspec.Struct, frozen=True):
    name: str
    state: Literal["ok", "warning", "failed", "skipped"]
    text: str
    remedy: str | None = None


class Doubt(Fault):
    """It works for now."""


class Examination:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._own, self._domain = (
            settings,
            settings.post_office,
            domain_of(settings.post_office),
        )
        self._findings: dict[str, Finding] = {}
        self._tls_fault: TlsFault | None = None
        self._visit: Visit | None = None

    def run(self) -> list[Finding]:
        with ExitStack() as self._open:
            self._step("settings", self._check_settings, "Mend the settings, or the file that they name.")
            self._step("store", self._check_store, "Mend data_dir or post_office.store, or start the office.")
            self._step("process", self._check_process, "", "settings")
            self._step("discovery", self._discover, "Mend ca_file.")
            self._step("tls", self._check_tls, "Mend ca_file.", *([] if self._tls_fault else ["discovery"]))
            self._step(
                "round trip", self._round_trip, "Look in the office's log.", "store", "discovery", "tls"
            )
        return list(self._findings.values())

    def _step(self, name: str, step: Callable[[], str], remedy: str, *needs: str) -> None:
        if unmet := [one for one in needs if self._findings[one].state in ("failed", "skipped")]:
            self._findings[name] = Finding(name, "skipped", f"it needs '{unmet[0]}' to pass")
            return
        try:
            finding = Finding(name, "ok", step())
        except TlsFault as fault:
            self._tls_fault = fault
            finding = Finding(name, "skipped", "it needs 'tls' to pass")
            if name != "discovery":
                finding = Finding(name, "failed", str(fault), fault.remedy)
        except Fault as fault:
            finding = Finding(
                name, "warning" if isinstance(fault, Doubt) else "failed", str(fault), fault.remedy
            )
        except (HashpostError, OSError) as error:
            finding = Finding(name, "failed", console.explain(error), remedy)
        self._findings[name] = finding

    def _check_settings(self) -> str:
        self._listeners, own = listeners(self._own), self._own
        if own.certificate:
            office_tls(own.certificate, own.key or own.certificate)
        if own.behind_proxy and not self._listeners.web.ip.is_loopback:
            raise Doubt(
                f"behind_proxy is set, so whoever can reach {own.listen} can claim any address",
                "Set post_office.listen to a loopback address, or let only the proxy through the firewall.",
            )
        if own.expire_after and own.expire_after < _A_HOLIDAY:
            raise Doubt(
                f"whoever stays away for {format_duration(own.expire_after)} loses their waiting mail",
                "Set post_office.expire_after to a longer time, such as 365d.",
            )
        return f"{self._domain}, with registration {'open' if own.registration == 'open' else 'by token'}"

    def _check_store(self) -> str:
        self._store = self._open.enter_context(office_store())
        self._tokens = Tokens(self._store)
        self._token = self._tokens.issue(1, "post-office check")
        self._open.callback(self._tokens.erase, hashed(self._token))
        if self._tokens.get(hashed(self._token)) is None:
            raise Fault("the store does not show what was just written to it", "Use one that does.")
        return "it can be written and read"

    def _check_process(self) -> str:
        web, lmtp, metrics = self._listeners
        if not _accepts(web):
            raise Fault(
                f"nothing listens on {web}",
                "Start the office, with `systemctl start hashpost-office` or `hashpost post-office serve`.",
            )
        for key, address in (("lmtp", lmtp), ("metrics", metrics)):
            if address and not _accepts(address):
                raise Fault(f"nothing listens on {address}, which is post_office.{key}", _RESTART)
        return "it listens on " + ", ".join(map(str, filter(None, self._listeners)))

    def _discover(self) -> str:
        peer = self._settings.peers.get(self._domain)
        site = Visit(self._domain, peer or f"https://{self._domain}", self._settings.ca_file)
        place, (status, body) = site.url + requests.WELL_KNOWN, site.get(requests.WELL_KNOWN)
        wanted = self._own.url or f"https://{self._domain}"
        remedy = f'Have {place} serve {{"version": 1, "url": "{wanted}"}}, with no redirect.'
        if status != 200:
            redirect = ", a redirect, which is never followed" if 300 <= status < 400 else ""
            raise Fault(f"{place} answers with status {status}{redirect}", remedy)
        try:
            url = checked_url(msgspec.json.decode(body, type=requests.Discovery).url)
        except (ValueError, RecursionError, Invalid):
            raise Fault(f"{place} names no post office", remedy) from None
        if not (peer or url.startswith("https://")):
            raise Fault(f"{place} names {url}, which is not HTTPS", "Set post_office.url to an https:// URL.")
        self._visit = Visit(self._domain, peer or url, self._settings.ca_file)
        if peer:
            return f"`peers` gives {peer}, so what strangers find at https://{self._domain} is not tested"
        if url != wanted:
            raise Doubt(
                f"{place} names {url}, but the settings have {wanted}",
                "Make post_office.url agree with it, and restart the office.",
            )
        return f"{place} names {url}"

    def _check_tls(self) -> str:
        if self._tls_fault:
            raise self._tls_fault
        assert self._visit
        self._visit.get(requests.WELL_KNOWN)
        if self._visit.certificate is None:
            return "none is needed on loopback"
        left = ssl.cert_time_to_seconds(self._visit.certificate["notAfter"]) - time.time()
        text = f"the certificate at {self._visit.url} is valid for {format_duration(left)} more"
        if left < _RENEW_WITHIN:
            raise Doubt(text, "Renew the certificate. The office takes up new files by itself.")
        return text

    def _round_trip(self) -> str:
        """As a new user, who is deleted afterwards."""
        keys = Keys.generate()
        record = KeyRecord.of(keys)
        try:
            return self._as_user(keys, record)
        except WrongTime:
            raise Fault("the office's clock differs from this one by minutes", "Set both clocks.") from None
        except Throttled as error:
            raise Fault(str(error), "Wait a while, or raise that limit in post_office.limits.") from None
        except Forbidden:
            raise self._other_office() from None
        except LoginFailed:
            raise Fault(f"the office that answers does not serve {self._domain}", _RESTART) from None
        finally:
            Register(self._store, self._own).erase(record.box)

    def _other_office(self) -> Fault:
        return Fault(
            "the office that answers has another store than these settings name",
            "Run this with the office's own settings, and restart the office if they have changed.",
        )

    def _as_user(self, keys: Keys, record: KeyRecord) -> str:
        visit, key = self._visit, keys.identity
        assert visit

        def listing(request: requests.List) -> requests.Listing:
            return requests.decode(visit.post(requests.LIST, _encode(request), key), requests.Listing)

        visit.post(requests.PUBLISH, _encode(requests.Publish(record.signed, self._token)))
        if not Roll(self._store).directory.get([record.box]):
            raise self._other_office()
        state = listing(requests.List()).state
        asked = _encode(requests.LookUp([requests.Wanted(self._domain, record.box)]))
        found = requests.decode(visit.post(requests.LOOK_UP, asked), requests.Records).found
        envelope = os.urandom(min(_ENVELOPE, self._own.limits.box_size))
        with ThreadPoolExecutor(1) as pool:
            waiting, began = (
                pool.submit(listing, requests.List("", state, _WAIT + self._own.poll)),
                time.monotonic(),
            )
            visit.post(
                requests.DROP, envelope, None, {requests.BOX_HEADER: record.box, requests.ID_HEADER: new_id()}
            )
            names = waiting.result().names
        fetched = [visit.post(requests.FETCH, _encode(requests.Fetch(name)), key) for name in names]
        took = time.monotonic() - began
        visit.post(requests.DELETE, _encode(requests.Delete(names)), key)
        if [one.record for one in found] != [record.signed] or fetched != [envelope]:
            raise Fault(
                "a key or an envelope did not come back as it was sent",
                "Let the proxy change and cache nothing, and give all processes the same post_office.store.",
            )
        return f"a new user had an envelope of {format_size(len(envelope))} after {took:.2f} s"


def _accepts(address: Listen) -> bool:
    try:
        socket.create_connection((address.local_host, address.port), _WAIT).close()
    except OSError:
        return False
    return True
