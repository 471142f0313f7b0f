"""What goes into the trigram index, and what is asked of it.

Only a message's distinct words are indexed, which costs a third of indexing its text. Every word of a search
string lies inside some word of a text that contains the string, so no match is lost.
"""

_SPACED = bytes(byte if byte >= 0x80 or chr(byte).isalnum() else 0x20 for byte in range(256))
_STEP = 64 << 10  # No single call holds the GIL for long.
_OVERLAP = 12  # Three characters of UTF-8, so that no trigram is lost at a cut.
_MOST_TERMS = 24  # More would narrow the candidates no further.


def distinct_words(text: bytes) -> str:
    words: set[bytes] = set()
    for at in range(0, len(text), _STEP):
        words.update(text[at : at + _STEP + _OVERLAP].translate(_SPACED).split())
    return b" ".join([word for word in words if len(word) > 2]).decode(errors="ignore")


def expression(needle: bytes) -> str | None:
    """An FTS5 query that every text with `needle` in it satisfies, or None if its words are all too short."""
    words = needle.translate(_SPACED).decode().split(" ")
    terms = list(dict.fromkeys(word[at : at + 3] for word in words for at in range(len(word) - 2)))
    return " ".join(f'"{term}"' for term in terms[:: len(terms) // _MOST_TERMS + 1]) or None
