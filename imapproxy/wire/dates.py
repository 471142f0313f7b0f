"""Dates, which IMAP writes in English whatever the locale."""

import re
import time
from datetime import date

from imapproxy.errors import Bad
from imapproxy.wire.scanner import Scanner

_MONTHS = b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
_DAY = rb"([0-9]{1,2})-([A-Za-z]{3})-([0-9]{4})"
_DATE = re.compile(_DAY)
_DATE_TIME = re.compile(
    rb'" ?%s ([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9]|60) ([+-])([0-9]{2})([0-5][0-9])"' % _DAY
)
_EPOCH = date(1970, 1, 1)


def _day(found: re.Match[bytes] | None) -> date:
    try:
        if found:
            return date(int(found[3]), _MONTHS.index(found[2].title()) + 1, int(found[1]))
    except ValueError:
        pass
    raise Bad("expected a date such as 1-Feb-2025")


def parse_date(scanner: Scanner) -> date:
    return _day(_DATE.fullmatch(scanner.astring().strip()))


def parse_date_time(scanner: Scanner) -> tuple[int, int]:
    """Unix time, and the zone in minutes."""
    found = scanner.match(_DATE_TIME, 'a time such as "01-Feb-2025 13:00:00 +0100"')
    zone = (int(found[8]) * 60 + int(found[9])) * (-1 if found[7] == b"-" else 1)
    minutes = (_day(found) - _EPOCH).days * 1440 + int(found[4]) * 60 + int(found[5])
    return (minutes - zone) * 60 + min(int(found[6]), 59), zone


def write(seconds: int, zone: int = 0) -> bytes:
    year, month, day, hour, minute, second = time.gmtime(seconds + zone * 60)[:6]
    name, sign = _MONTHS[month - 1], b"-" if zone < 0 else b"+"
    parts = day, name, year, hour, minute, second, sign, *divmod(abs(zone), 60)
    return b'"%02d-%s-%04d %02d:%02d:%02d %s%02d%02d"' % parts
