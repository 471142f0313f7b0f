"""Servers take turns at the same actions."""

import statistics
import sys
from contextlib import ExitStack

from bench.speed import actions
from bench.speed.servers import settle

REPEATS = 3


def race(servers, messages, swap=False, only=None):
    """For each action, each server's seconds; and how long the first went on working after the APPENDs.

    With `only`, all the mail is loaded untimed, and those actions alone are timed.
    """
    order = list(range(len(servers)))[:: -1 if swap else 1]
    times, catching_up = {}, 0

    def take_turns(name, action, repeats):
        nonlocal catching_up
        taken, answers = [[] for _ in servers], [None] * len(servers)
        for side in order * repeats:
            seconds, answers[side] = action(clients[side])
            taken[side].append(seconds)
            waited = settle()
            if (name, side) == (actions.APPEND, 0):
                catching_up = waited
        if any(answer != answers[0] for answer in answers):
            raise SystemExit(f"The servers disagree on: {name}")
        times[name] = [statistics.median(one) for one in taken]
        print(f"{name}:", *(f"{seconds:.3g} s" for seconds in times[name]), file=sys.stderr)

    with ExitStack() as stack:
        clients = [stack.enter_context(server.connect()) for server in servers]
        loaded = messages if only else messages[: -actions.APPENDS]
        for client in clients:
            print(f"Loading {len(loaded):,} messages, untimed", file=sys.stderr)
            client.load("INBOX", loaded)
            settle()
        if only:
            for client in clients:
                client.run("SELECT INBOX")
        else:
            take_turns(actions.APPEND, lambda client: actions.append(client, messages), 1)
        for name, (action, repeatable) in actions.AFTER_APPEND.items():
            if not only or name in only:
                take_turns(name, action, REPEATS if repeatable else 1)
    return times, catching_up


def medians(rounds):
    return {
        name: [statistics.median(side) for side in zip(*(one[name] for one in rounds), strict=True)]
        for name in rounds[0]
    }


def ratio(seconds):
    """The first server's time over that of the fastest of the others."""
    return seconds[0] / min(seconds[1:])


def mean_ratio(times):
    """The rare word is left out: it would flatter the mean."""
    return statistics.geometric_mean(
        ratio(seconds) for name, seconds in times.items() if name != actions.RARE
    )
