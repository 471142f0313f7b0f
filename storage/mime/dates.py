"""The Date field (RFC 5322 §3.3 and §4.3)."""

import re
from datetime import date

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = {name: at + 1 for at, name in enumerate(b"jan feb mar apr may jun jul aug sep oct nov dec".split())}
_ZONES = {b"edt": -4, b"est": -5, b"cdt": -5, b"cst": -6, b"mdt": -6, b"mst": -7, b"pdt": -7, b"pst": -8}
_COMMENT = re.compile(rb"\([^()]*+\)")
_DATE = re.compile(
    rb"\s*+(?:[a-z]{3}\s*+,\s*+)?(\d\d?)\s++([a-z]{3})[a-z]*+\s++(\d{4}|\d\d)\s++"
    rb"(\d\d?)\s*+[:.]\s*+(\d\d)(?:\s*+[:.]\s*+(\d\d))?(?![\d:])\s*+(?:([-+])(\d\d)(\d\d)(?!\d)|([a-z]++))?"
)


def day_number(day: date) -> int:
    return day.toordinal() - _EPOCH


def parse_date(value: bytes) -> tuple[int, int] | None:
    """The moment in Unix seconds, and the day on the sender's own calendar as a `day_number`."""
    found = _DATE.match(_COMMENT.sub(b" ", value.lower()))
    if found is None:
        return None
    year, hour, minute, second = int(found[3]), int(found[4]), int(found[5]), int(found[6] or 0)
    if len(found[3]) == 2:
        year += 2000 if year < 50 else 1900
    try:
        day = day_number(date(year, _MONTHS.get(found[2], 0), int(found[1])))
    except ValueError:
        return None
    if year < 1900 or hour > 23 or minute > 59 or second > 60:
        return None
    if found[7]:
        zone = (int(found[8]) * 60 + int(found[9])) * (-1 if found[7] == b"-" else 1)
    else:
        zone = _ZONES.get(found[10], 0) * 60  # An unknown zone is UTC (RFC 5256 §2.2).
    return day * 86400 + hour * 3600 + (minute - zone) * 60 + second, day
