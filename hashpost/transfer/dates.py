"""When a message arrived, from what its file and its header say."""

import re
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from hashpost.transfer.mail import Date

LATEST = 7_258_118_400  # The year 2200. Later dates are mistakes, and file systems cannot hold them.
DAY = 86400

_EARLIEST = 347_155_200  # The year 1981. Unix and FAT begin before it, and stand for "unknown".
_IN_TRANSIT = 30 * DAY
_TIME = r"(?:[T ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)?"
_ZONE = r" ?(?:(?:GMT|UTC)?(?P<zone>[-+]\d\d(?::?\d\d)?)\b)?"
_NUMERIC = [
    re.compile(r"\b(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _TIME + _ZONE),
    re.compile(r"\b(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})" + _TIME + _ZONE),
]


def parse_date(text: str) -> Date | None:
    """A date as in a header or an mbox separator. One with no zone is in UTC (RFC 4155)."""
    try:
        moment = _moment(text)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        seconds, offset = int(moment.timestamp()), moment.utcoffset()
    except (ValueError, OverflowError, IndexError):
        return None
    return (
        Date(seconds, int(offset.total_seconds()) // 60 if offset else 0) if 0 <= seconds < LATEST else None
    )


def _moment(text: str) -> datetime:
    """01/02/2015 is not read, since it has two meanings."""
    for pattern in _NUMERIC:
        if found := pattern.search(text.partition("(")[0]):
            month, day, *time = (
                int(found[name] or 0) for name in ("month", "day", "hour", "minute", "second")
            )
            clock = ":".join(f"{number:02}" for number in time)
            return datetime.fromisoformat(f"{found['year']}-{month:02}-{day:02}T{clock}{found['zone'] or ''}")
    text = re.sub(r"\b(?:GMT|UTC)(?=[-+]\d{4})", "", text)
    return parsedate_to_datetime(text if re.search(r"\d[:.]\d", text) else f"{text} 00:00")


def of_file(seconds: int) -> Date:
    return Date(min(max(seconds, 0), LATEST))


def believable(date: Date | None) -> Date | None:
    return date if date and _EARLIEST <= date.seconds < LATEST else None


def best(
    sent: Date | None, received: Date | None, recorded: Date | None = None, written: Date | None = None
) -> Date | None:
    """`recorded` is a mail program's word for the arrival. `written` may only tell when a file was copied.

    A sender's clock can be far off, so Date overrules only the latter, and Received overrules both.
    """
    sent, received, recorded, written = map(believable, (sent, received, recorded, written))
    for claim, witness in ((recorded, received), (written, received or sent)):
        if claim and not (witness and claim.seconds > witness.seconds + _IN_TRANSIT):
            return claim
    if sent and received and abs(sent.seconds - received.seconds) > _IN_TRANSIT:
        return received
    return sent or received
