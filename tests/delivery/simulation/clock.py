"""A reactor that has only timers, and whose time passes when it is told to."""

import heapq
import itertools

from twisted.internet.defer import Deferred


class Timer:
    __slots__ = ("call",)

    def __init__(self, call):
        self.call = call

    def active(self):
        return self.call is not None

    def cancel(self):
        self.call = None


class Clock:
    def __init__(self, now):
        self.now, self._timers, self._order = now, [], itertools.count()

    def seconds(self):
        return self.now

    def time_ns(self):
        return int(self.now * 1e9) + next(self._order) * 1000

    time = seconds

    def callLater(self, delay, function, *arguments):
        timer = Timer((function, arguments))
        heapq.heappush(self._timers, (self.now + delay, next(self._order), timer))
        return timer

    def turn(self):
        """Lets all others that are ready go first."""
        waiter = Deferred(lambda _: timer.cancel())
        timer = self.callLater(0, waiter.callback, None)
        return waiter

    def run(self, seconds=0, turns=100_000):
        """Jump ahead, like a machine that wakes from sleep, and run what is due. False if `turns` ran out."""
        self.now += seconds
        while self._timers and self._timers[0][0] <= self.now:
            timer = heapq.heappop(self._timers)[2]
            if timer.call:
                (function, arguments), timer.call = timer.call, None
                function(*arguments)
                if (turns := turns - 1) <= 0:
                    return False
        return True

    def finish(self, coroutine):
        """Run until the coroutine has ended, and no further."""
        outcome = []
        Deferred.fromCoroutine(coroutine).addBoth(outcome.append)
        while not outcome:
            self.run(max(0, self._timers[0][0] - self.now), turns=1)
        if hasattr(outcome[0], "raiseException"):
            outcome[0].raiseException()
        return outcome[0]
