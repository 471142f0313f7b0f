"""The comparison of `python -m bench.compare`, on the suite's own messages."""

from bench.compare.__main__ import compare
from bench.compare.questions import displaced, parents
from tests.programs import require
from tests.storage.mime import samples


def test_dovecot_agrees_but_for_the_documented_differences():
    require("dovecot")
    found = compare(samples.ALL)
    differing = {kind: sorted({number for number, *_ in listed}) for kind, listed in found.items() if listed}
    no_blank_line, digest, damaged_base64 = 4, 3, 16  # Sequence numbers; see docs/reference/dovecot.md.
    assert differing == {
        "sections": [no_blank_line],
        "BINARY": [damaged_base64],
        "PREVIEW": [digest, damaged_base64],
    }


def test_a_misplaced_message_counts_once():
    assert displaced([1, 2, 3, 4, 5], [1, 2, 3, 4, 5]) == []
    assert displaced([5, 1, 2, 3, 4], [1, 2, 3, 4, 5, 6]) == [5, 6]


def test_threads_are_read_as_parents():
    assert parents([[1, 2, [3], [4]], [[5], [6]]]) == {1: None, 2: 1, 3: 2, 4: 2, 5: "absent", 6: "absent"}
