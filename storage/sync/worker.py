"""The thread that drives an open account's engine: when to look at the store, and what to do on failure."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

import msgspec

from storage.backends.base import Backend
from storage.errors import (
    HashpostError,
    Locked,
    LoginFailed,
    NeedsRepair,
    NewerFormat,
    Problem,
    ReplicaDamaged,
)
from storage.log.checkpoints import PARTITION
from storage.options import Options
from storage.replica import folding
from storage.sync.engine import Engine, Progress

T = TypeVar("T")
log = logging.getLogger(__name__)

# Writes that come close together share their requests: wait for a lull, but not for ever.
_LULL, _LONGEST_LINGER = 0.1, 2.0
_FIRST_RETRY, _LAST_RETRY = 0.5, 30.0
_CHORES_EVERY, _FIRST_CHORES = 3600.0, 60.0
_SCRUB_EVERY = 600.0


class Worker:
    def __init__(
        self, engine: Engine, backend: Backend, options: Options, on_state: Callable[[], None]
    ) -> None:
        self._engine, self._backend, self._options, self._on_state = engine, backend, options, on_state
        self._wake = threading.Event()
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._written = 0.0
        self.urgent = 0  # Work under way that uploads had better not compete with.
        self._chores_every = min(_CHORES_EVERY, max(options.grace / 4, options.poll))
        self._next_chores = time.monotonic() + min(_FIRST_CHORES, self._chores_every)
        self._next_scrub = self._next_chores
        self._next_audit = time.monotonic() + _FIRST_CHORES
        self._cache_settled = False
        self.on_refused: Callable[[], None] = lambda: None
        self.last_sync: float | None = None
        self.last_error: str | None = None
        self.last_problem: Problem | None = None  # The same, if the user has to act on it.
        self.on_problem: Callable[[Problem], None] = lambda problem: None
        # A daemon thread, so that a store that hangs cannot keep the process from ending.
        self._thread = threading.Thread(target=self._run, name="sync", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def poke(self) -> None:
        """Something was queued for upload."""
        if threading.current_thread() is not self._thread:
            self._written = time.monotonic()
            self._wake.set()

    def cache_grew(self) -> None:
        self._cache_settled = False

    def submit(self, job: Callable[[], T]) -> "Future[T]":
        future: Future[T] = Future()
        with self._lock:
            if self._engine.stopping:
                future.set_exception(Locked("the account is locked"))
            else:
                self._jobs.put((job, future))
        self._wake.set()
        return future

    def stop(self, patience: float) -> None:
        with self._lock:
            self._engine.stopping = True
        self._wake.set()
        self._thread.join(patience)
        while not self._jobs.empty():
            self._jobs.get()[1].set_exception(Locked("the account is locked"))

    def exchange(self, listing: list[str] | None = None) -> None:
        """For jobs, and for the loop."""
        self._engine.receive(listing)
        self._engine.send()
        self.last_sync = time.time()
        if self.last_error is not None:
            log.info("the store answers again")
            self.last_error = self.last_problem = None
            self._tell()

    def catch_up(self, progress: Progress) -> None:
        """For jobs: leave nothing waiting."""
        engine = self._engine
        engine.progress = progress
        try:
            self.exchange()
            engine.resealer.look_again()
            while engine.resealer.step(progress):
                pass
            if engine.has_garbage():
                engine.collect()
            engine.fill_cache()
            self.exchange()
        finally:
            engine.progress = lambda done, total: None

    def _run(self) -> None:
        delay, listing = _FIRST_RETRY, None
        self._wake.wait()
        while not self._engine.stopping:
            try:
                self._linger()
                self._run_jobs()
                listing = self._mending(partial(self._round, listing))
                delay = _FIRST_RETRY
            except Exception as error:
                if self._engine.stopping:
                    return
                self._failed(error)
                listing, until = None, time.monotonic() + delay
                delay = min(delay * 2, _LAST_RETRY, max(self._options.poll * 4, _FIRST_RETRY))
                while self._jobs.empty() and not self._engine.stopping and time.monotonic() < until:
                    self._wake.wait(until - time.monotonic())
                    self._wake.clear()

    def _linger(self) -> None:
        deadline = time.monotonic() + _LONGEST_LINGER
        while self._jobs.empty() and not self._engine.stopping:
            if (deadline if self.urgent else min(self._written + _LULL, deadline)) <= time.monotonic():
                break
            time.sleep(_LULL / 4)
        self._wake.clear()

    def _mending(self, work: Callable[[], T]) -> T:
        self._engine.mend()
        try:
            return work()
        except ReplicaDamaged:
            self._engine.mend()
            return work()

    def _run_jobs(self) -> None:
        while not self._engine.stopping:
            try:
                job, future = self._jobs.get_nowait()
            except queue.Empty:
                return
            try:
                future.set_result(self._mending(job))
            except Exception as error:
                if not self._engine.stopping:
                    self._failed(error)
                future.set_exception(error)

    def _round(self, listing: list[str] | None) -> list[str] | None:
        """Do what is due, then wait. Returns the log's rows if the wait has just listed them."""
        engine = self._engine
        folding.run(engine.replica, engine.check)  # Even while the store is down.
        engine.replica.tidy()  # It needs no store.
        self.exchange(None if self._wake.is_set() else listing)
        self._cache_settled = False
        while not (self._wake.is_set() or engine.stopping or engine.replica.damaged):
            known = engine.log.listing
            if self._chores():
                return None
            listing = self._backend.wait_rows(PARTITION, known, self._options.poll, self._wake)
            if listing != known:
                return None if self._wake.is_set() else listing
            self.last_sync = time.time()
        return None

    def _chores(self) -> bool:
        """Returns whether any was done, since the log may have moved on meanwhile."""
        engine, now = self._engine, time.monotonic()
        if now >= self._next_audit:
            self._next_audit = now + engine.repair.audit_daily()
            return True
        if now >= self._next_chores:
            self._next_chores = now + self._chores_every
            if engine.has_garbage():
                engine.collect()
                return True
        if engine.resealer.step():
            self._cache_settled = False
            return True
        if not self._cache_settled:
            worked = False
            while time.monotonic() < now + 1 and not self._wake.is_set():
                if not (engine.cache.evict() or engine.cache.prefetch()):
                    self._cache_settled = engine.cache.trim()
                    break
                worked = True
            if worked:
                return True
        if now >= self._next_scrub:
            if engine.repair.scrubber.step():
                return True
            self._next_scrub = now + min(_SCRUB_EVERY, self._chores_every)
        return False

    def _failed(self, error: Exception) -> None:
        if isinstance(error, LoginFailed):
            self.on_refused()
            text = "the store no longer takes this device's password; log in with the new one"
        elif isinstance(error, msgspec.ValidationError):  # Whatever is decoded has passed its seal.
            text = str(NewerFormat("a record that another device made"))
        elif isinstance(error, HashpostError):
            text = str(error)
        else:
            text = f"internal error ({type(error).__name__})"
            log.error("sync failed", exc_info=error)
        if text != self.last_error:
            log.warning("cannot sync: %s", text)
            self.last_error = text
            self.last_problem = error.problem if isinstance(error, NeedsRepair) else None
            self._tell()

    def _tell(self) -> None:
        """Telling of a failure may fail for the same cause, and that must not end the thread."""
        try:
            if self.last_problem:
                self.on_problem(self.last_problem)
            self._on_state()
        except Exception as error:
            log.warning("cannot record the account's state: %s", type(error).__name__)
