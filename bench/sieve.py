"""Runs one script on every message of the corpus, in Hashpost and in Dovecot's sieve-test, and compares.

HASHPOST_CORPUS=... python -m bench.sieve [--every N]
"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

from bench.speed.mail import corpus
from tests.delivery.sieve.peers import SCRIPT, SieveTest, outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="Take only every Nth message.")
    every = parser.parse_args().every
    folder = os.environ.get("HASHPOST_CORPUS") or sys.exit("Set HASHPOST_CORPUS to the corpus's data folder.")
    messages = list(enumerate(corpus(Path(folder))))[::every]
    results, causes, differing = Counter(), Counter(), 0
    with SieveTest() as dovecot:
        for number, message in messages:
            ours, theirs = outcome(SCRIPT, message), dovecot.outcome(SCRIPT, message)
            results.update(flag for _, flag in ours)
            if ours != theirs:
                differing += 1
                causes.update({flag or "the folder" for _, flag in ours ^ theirs})
                print(
                    f"{number}: only Hashpost {sorted(ours - theirs)}, only Dovecot {sorted(theirs - ours)}"
                )
    print(f"{len(messages) - differing} of {len(messages)} messages are filed and flagged alike.")
    print("Differences, by rule:", dict(causes.most_common()))
    print("Messages that each rule took:", dict(results.most_common()))


if __name__ == "__main__":
    main()
