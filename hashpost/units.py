"""Durations and sizes as people write them."""

import re

_SECONDS = {
    name: factor
    for factor, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "w week weeks",
    }.items()
    for name in names.split()
}
_BYTES: dict[str, int] = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}
_NUMBER = r"[0-9]{1,18}(?:\.[0-9]{1,9})?"
_TERM = re.compile(rf"({_NUMBER})\s*([a-z]*)\s*")


def parse_duration(text: str) -> float:
    """Seconds, from `90`, `5m`, `1h 30m` or `2 days`."""
    text = text.strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit not in _SECONDS for _, unit in terms):
        raise ValueError("must be a duration such as 30s, 5m, 12h or 7d")
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def parse_size(text: str) -> int:
    """Bytes, from `4096`, `500 MB` (powers of 1000), or `2 GiB` and `2G` (powers of 1024)."""
    term = _TERM.fullmatch(text.strip().lower())
    if not term or term[2] not in _BYTES:
        raise ValueError("must be a size such as 500 MB or 2 GiB")
    return round(float(term[1]) * _BYTES[term[2]])


def format_duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= length:
            return counted(int(seconds // length), unit)
    return counted(max(0, int(seconds)), "second")


def format_size(size: int) -> str:
    for unit, length in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= length:
            return f"{size / length:.1f} {unit}"
    return counted(size, "byte")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
