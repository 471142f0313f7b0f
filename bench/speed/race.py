"""Two servers take turns at the same actions."""

import statistics
import sys
from contextlib import ExitStack

from bench.speed import actions
from bench.speed.servers import settle

REPEATS = 3


def race(servers, messages, swap=False):
    """For each action, each server's seconds; and how long the first went on working after the APPENDs."""
    order = [1, 0] if swap else [0, 1]
    times, catching_up = {}, 0

    def take_turns(name, action, repeats):
        nonlocal catching_up
        taken, answers = [[], []], [None, None]
        for side in order * repeats:
            seconds, answers[side] = action(clients[side])
            taken[side].append(seconds)
            waited = settle()
            if (name, side) == (actions.APPEND, 0):
                catching_up = waited
        if answers[0] != answers[1]:
            raise SystemExit(f"The servers disagree on: {name}")
        times[name] = [statistics.median(one) for one in taken]
        print(f"{name}: {times[name][0]:.3g} s and {times[name][1]:.3g} s", file=sys.stderr)

    with ExitStack() as stack:
        clients = [stack.enter_context(server.connect()) for server in servers]
        for client in clients:
            print(f"Loading {max(0, len(messages) - actions.APPENDS):,} messages, untimed", file=sys.stderr)
            client.load("INBOX", messages[: -actions.APPENDS])
            settle()
        take_turns(actions.APPEND, lambda client: actions.append(client, messages), 1)
        for name, (action, repeatable) in actions.AFTER_APPEND.items():
            take_turns(name, action, REPEATS if repeatable else 1)
    return times, catching_up


def medians(rounds):
    return {
        name: [statistics.median(one[name][side] for one in rounds) for side in (0, 1)] for name in rounds[0]
    }


def mean_ratio(times):
    """The rare word is left out: it would flatter the mean."""
    return statistics.geometric_mean(a / b for name, (a, b) in times.items() if name != actions.RARE)
