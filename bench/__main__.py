"""Measure Hashpost beside Dovecot, and print Markdown tables. HASHPOST_CORPUS names the corpus."""

import argparse
import os
from pathlib import Path

from bench.speed import actions, alone, joining, mail, million, real, report
from bench.speed.race import medians, race
from bench.speed.servers import Rival, hashpost, settle
from tests import dovecot, stores
from tests.proxy import ProxiedStore

PARTS = ("real", "small", "large", "s3", "sends", "joining", "traffic", "million", "xapian")
DELAY = 0.05


def against_dovecot(messages):
    label = f"{len(messages):,} small messages"
    with hashpost() as ours, Rival(mdbox=True) as theirs:
        times, catching_up = race([ours, theirs], messages)
        report.ratios(label, ["Hashpost", "mdbox"], times)
        print(f"\nUpload and indexing went on for {catching_up:.1f} s after the last APPEND.")
        by_itself(ours, messages, label)
    return label, times


def by_itself(daemon, messages, label):
    with daemon.connect() as client:
        report.figures(f"Small steps, {label}", "Median", actions.small_steps(client, "Moved", messages[0]))
    report.figures(
        f"NOOP during bulk work, {label}", "99th percentile", alone.noop_during(daemon, "Moved", messages)
    )
    report.figures(f"Memory, {label}", "MB", alone.memory(daemon, "Moved"), "{:.0f}".format)
    daemon.configure(lock_after=300)
    report.figures(f"Logins, {label}", "Median", alone.logins(daemon))


def on_s3(small, rounds):
    results = []
    for number in range(rounds):
        with (
            ProxiedStore(stores.seaweedfs(), DELAY) as slow,
            ProxiedStore(stores.seaweedfs()) as quick,
            hashpost(store=slow.setting) as far,
            hashpost(store=quick.setting) as near,
        ):
            results.append(race([far, near], small, swap=number % 2)[0])
    report.ratios(f"S3, {len(small):,} messages", ["50 ms added", "None added"], medians(results))


def with_xapian(messages):
    with Rival(fts=True) as server, server.connect() as client:
        client.load("INBOX", messages)
        client.run("SELECT INBOX")
        search = actions.AFTER_APPEND[actions.RARE][0]
        indexing = search(client)[0]
        settle()
        seconds, found = sorted(search(client) for _ in range(5))[2]
    print(f"\nfts-xapian indexed {len(messages):,} messages in {indexing:.0f} s.", end=" ")
    print(f"It then found the rare word in {len(found)} of them in {report.duration(seconds)}.")


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=PARTS[:-2], help=f"of {', '.join(PARTS)}; all but the last two by default"
    )
    parser.add_argument("--large", type=int, default=100_000, help="the number of messages in the large set")
    parser.add_argument("--million", type=int, default=1_000_000, help="the number of messages in that part")
    parser.add_argument("--keep", type=Path, help="a folder in which that part's mail stays for the next run")
    parser.add_argument("--rounds", type=int, default=3, help="for the real set, and for s3")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    options = parser.parse_args()
    corpus = mail.corpus(Path(os.environ["HASHPOST_CORPUS"])) if "HASHPOST_CORPUS" in os.environ else []
    if not corpus and not {"joining", "traffic", "million"}.issuperset(options.parts):
        parser.error(
            "set HASHPOST_CORPUS to the data folder of the SpamAssassin corpus; "
            "see docs/reference/performance.md"
        )
    if not dovecot.program():
        parser.error("Dovecot is not installed; Debian calls it dovecot-imapd")
    if unknown := set(options.parts).difference(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    small = mail.grown(corpus, len(corpus))
    large = mail.grown(corpus, options.large) if {"large", "xapian"}.intersection(options.parts) else []
    sets = {"small": small, "large": large}
    series = dict([real.measure(mail.real(corpus), options.rounds)] if "real" in options.parts else [])
    series.update(against_dovecot(sets[part]) for part in sets if part in options.parts)
    if options.chart and series:
        options.chart.write_text(report.chart(series))
    if "s3" in options.parts:
        on_s3(small, options.rounds)
    if "sends" in options.parts:
        report.figures("Sealed sends", "A second", alone.sends_a_second(small[:1000]), "{:.0f}".format)
    if "joining" in options.parts:
        joining.first_minutes(options.large)
    if "traffic" in options.parts:
        joining.traffic()
    if "million" in options.parts:
        million.run(options.million, options.keep)
    if "xapian" in options.parts:
        with_xapian(large)


if __name__ == "__main__":
    main()
