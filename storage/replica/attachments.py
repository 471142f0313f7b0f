"""Shrinking a piece of mail by undoing its base64, which is ten times as fast as zstd and gains as much.

    number of runs (2) | for each: offset (4), lines (4), width (1), size of a line end (1) | the rest

A run is a number of equal lines. Its line ends are overwritten with a base64 digit and decoded with the rest,
so that the way back is one call of the encoder and one strided assignment for each byte of a line end.
"""

import binascii
import re
import struct

import pybase64

_RUN = struct.Struct(">IIBB")
_LINE = re.compile(rb"\n([A-Za-z0-9+/]{40,255}+)(\r?\n)")
_ENDS = {1: (b"\n",), 2: (b"\r", b"\n")}
_FEWEST = 32  # Lines.
_STEP = 4  # This many lines of any width are a whole number of base64 groups.


def pack(data: bytes) -> bytes | None:
    """None if there is no base64 to speak of."""
    runs: list[bytes] = []
    pieces: list[bytes | memoryview] = []
    view, done, at = memoryview(data), 0, 0
    while found := _LINE.search(data, at):
        start, width, end = found.start(1), len(found[1]), len(found[2])
        # A short look first, or text with many lone lines of base64 would be gone through for each.
        equal = _equal_lines(data, start, start + _FEWEST * (width + end), width, end)
        if equal == _FEWEST:
            equal = _equal_lines(data, start, len(data), width, end)
        at = start + equal * (width + end) - 1
        # The last line may be as long as the others and yet end in padding.
        for lines in (equal - equal % _STEP, equal - equal % _STEP - _STEP):
            stop = start + lines * (width + end)
            if lines >= _FEWEST and (decoded := _decoded(view[start:stop], lines, width, end)):
                runs.append(_RUN.pack(start, lines, width, end))
                pieces += (view[done:start], decoded)
                done = stop
                break
    return b"".join([len(runs).to_bytes(2), *runs, *pieces, view[done:]]) if runs else None


def _equal_lines(data: bytes, start: int, stop: int, width: int, end: int) -> int:
    columns = ((data[start + at : stop : width + end], byte) for at, byte in enumerate(_ENDS[end], width))
    return min(len(column) - len(column.lstrip(byte)) for column, byte in columns)


def _decoded(run: memoryview, lines: int, width: int, end: int) -> bytes | None:
    text = bytearray(run)
    for at in range(width, width + end):
        text[at :: width + end] = b"A" * lines
    try:
        decoded = pybase64.b64decode(text, validate=True)
    except binascii.Error:
        return None
    return decoded if len(decoded) * 4 == len(text) * 3 and text == pybase64.b64encode(decoded) else None


def unpack(packed: bytes | memoryview) -> bytearray:
    view = memoryview(packed)
    at = 2 + int.from_bytes(view[:2]) * _RUN.size
    runs, done = list(_RUN.iter_unpack(view[2:at])), 0
    pieces: list[bytes | memoryview] = []
    for start, lines, width, end in runs:
        size = lines * (width + end)
        encoded = at + start - done
        pieces += (view[at:encoded], pybase64.b64encode(view[encoded : encoded + size // 4 * 3]))
        at, done = encoded + size // 4 * 3, start + size
    data = bytearray().join([*pieces, view[at:]])
    for start, lines, width, end in runs:
        for column, byte in enumerate(_ENDS[end], start + width):
            data[column : start + lines * (width + end) : width + end] = bytearray(byte) * lines
    return data
