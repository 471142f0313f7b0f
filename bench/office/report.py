"""The tables of docs/reference/performance.md#a-post-office."""

import math
import statistics

from bench.office.trial import FEW
from delivery.wire.requests import LONGEST_WAIT

TITLES = {"local": "Local, one process", "seaweedfs": "SeaweedFS, two", "garage": "Garage, two"}
# A million users: half of them wait, and each gets 40 envelopes a day, at three times the mean rate at the
# peak.
WAITING, PEAK = 500_000, 1_000_000 * 40 * 3 / 86400


def _table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return (
        "\n".join(f"| {' | '.join(line)} |" for line in lines)
        .replace("| --- ", "|---")
        .replace("---| ", "---|")
    )


def _ms(seconds):
    return f"{seconds * 1000:,.{1 if seconds < 0.1 else 0}f} ms"


def _delay(figures, shift):
    delays = figures.delays[shift:]
    return f"{_ms(statistics.median(delays[0]))}, {_ms(delays[0][-1])}" if delays else ""


def _each_waiting(figures):
    return (figures.memory - figures.memory_before) / (figures.idle.count - FEW)


def _cores(figures):
    return PEAK * figures.messages.cpu + WAITING / LONGEST_WAIT * figures.idle.cpu


def _memory(figures):
    empty = figures.memory_before / figures.processes
    return math.ceil(2 * _cores(figures)) * empty + WAITING * _each_waiting(figures)


def _by_store(results, rows):
    return _table(
        ["", *(TITLES[kind] for kind in results)],
        [[name, *map(cell, results.values())] for name, cell in rows.items()],
    )


def tables(results, options):
    waiting = f"{options.waiting:,}"
    yield _by_store(
        results,
        {
            "Drops a second, into one box after another": lambda f: f"{f.drops.rate:,.0f}",
            "The same, into boxes that the process remembers": lambda f: f"{f.known.rate:,.0f}",
            "Messages a second: dropped, announced, fetched and deleted": lambda f: f"{f.messages.rate:,.0f}",
            "Delay to a client that waits at the same process: median, worst": lambda f: _delay(f, 0),
            "The same, at the other process": lambda f: _delay(f, 1),
            "Store requests for a drop; into a remembered box": lambda f: (
                f"{f.drops.requests:.1f}; {f.known.requests:.1f}"
            ),
            "Store requests for a message": lambda f: f"{f.messages.requests:.1f}",
            f"Store requests a second when idle, with {FEW} waiting": lambda f: (
                f"{f.few.requests * f.few.rate:.1f}"
            ),
            f"The same, with {waiting} waiting": lambda f: f"{f.idle.requests * f.idle.rate:.1f}",
            "CPU time for a drop; into a remembered box": lambda f: f"{_ms(f.drops.cpu)}; {_ms(f.known.cpu)}",
            "CPU time for a message": lambda f: _ms(f.messages.cpu),
            "CPU time for a connection and a poll without news": lambda f: _ms(f.idle.cpu),
            f"Memory of a process: with {FEW} waiting, with {waiting}, at the end": lambda f: ", ".join(
                f"{size / f.processes / 1e6:.0f} MB" for size in (f.memory_before, f.memory, f.memory_after)
            ),
            "Memory for each waiting client": lambda f: f"{_each_waiting(f) / 1000:.0f} kB",
        },
    )
    if local := results.get("local"):
        yield _table(
            [
                "Connections",
                "Drops a second, on the local store",
                "Dovecot's LMTP deliveries a second",
                "Ratio",
            ],
            [
                [str(count), f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"]
                for count, (ours, theirs) in local.race.items()
            ],
        )
        yield _table(
            [
                "A drop into an empty box",
                f"Into one of {options.full:,}",
                "Ratio",
                "The first into that, which lists it",
            ],
            [
                [
                    f"{local.empty * 1000:.2f} ms",
                    f"{local.full * 1000:.2f} ms",
                    f"{local.full / local.empty:.2f}",
                    _ms(local.first_full),
                ]
            ],
        )
    yield _by_store(
        results,
        {
            "Cores kept busy at the peak": lambda f: f"{_cores(f):.0f}",
            "Processes, each with half a core's work": lambda f: f"{math.ceil(2 * _cores(f))}",
            "Memory of them all": lambda f: f"{_memory(f) / 1e9:.0f} GB",
            "Store requests a second at the peak": lambda f: f"{round(PEAK * f.messages.requests, -2):,.0f}",
        },
    )
