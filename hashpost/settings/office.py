"""What a post office needs of its settings, beyond their form."""

from typing import NamedTuple

from hashpost.settings.listen import Listen
from hashpost.settings.reader import BadSetting
from postoffice.settings import OfficeSettings


class Listeners(NamedTuple):
    web: Listen
    lmtp: Listen | None
    metrics: Listen | None


def domain_of(own: OfficeSettings) -> str:
    if not own.domain:
        raise BadSetting("post_office.domain is not set; it is the domain of the addresses to serve")
    return own.domain


def listeners(own: OfficeSettings) -> Listeners:
    web = _address("listen", own.listen)
    lmtp = _address("lmtp", own.lmtp) if own.lmtp else None
    metrics = _address("metrics", own.metrics) if own.metrics else None
    if not (own.certificate or web.ip.is_loopback):
        raise BadSetting(
            "post_office.listen: plain HTTP is served on loopback only; set post_office.certificate"
        )
    if lmtp and not lmtp.ip.is_loopback:
        raise BadSetting("post_office.lmtp must be a loopback address, since LMTP has no login")
    if metrics and not metrics.ip.is_loopback:
        raise BadSetting("post_office.metrics must be a loopback address, since it has no login")
    return Listeners(web, lmtp, metrics)


def _address(key: str, text: str) -> Listen:
    try:
        return Listen(text)
    except ValueError as error:
        raise BadSetting(f"post_office.{key} {error}") from None
