"""Runs an operation in the command's own process, when no daemon is there to do it.

A reactor cannot be restarted, and a command may prompt between two operations, so the reactor gets a thread
that lasts as long as the command. The main thread is then free to draw progress and to notice Ctrl-C.
"""

import functools
import queue
import threading
from typing import cast

import click
from twisted.internet import reactor as installed_reactor
from twisted.internet.defer import Deferred

from hashpost import logs
from hashpost.console import explain
from hashpost.control import wire
from hashpost.control.server import execute
from hashpost.node import Node
from hashpost.settings import Settings
from storage.reactor import Reactor

reactor = cast(Reactor, installed_reactor)


@functools.cache
def _start_reactor() -> None:
    logs.start("critical")
    thread = threading.Thread(target=reactor.run, kwargs={"installSignalHandlers": False}, daemon=True)
    thread.start()

    def stop() -> None:
        reactor.callFromThread(reactor.stop)
        thread.join()

    click.get_current_context().find_root().call_on_close(stop)


def perform(settings: Settings, request: wire.Request, show: wire.Emit) -> wire.Done | wire.Failed:
    replies: queue.SimpleQueue[wire.Reply] = queue.SimpleQueue()
    running: list[Deferred[wire.Done | wire.Failed]] = []

    async def work() -> None:
        try:
            node = Node(reactor, settings, serving=False)
            try:
                running.append(Deferred.fromCoroutine(execute(node, request, replies.put)))
                outcome = await running[0]
            finally:
                if not await node.close():
                    replies.put(wire.Note("Some changes are only on this device until the next sync."))
        except Exception as error:
            outcome = wire.Failed(explain(error))
        reactor.callFromThread(replies.put, outcome)  # Behind any notes that are still queued.

    def wait() -> wire.Done | wire.Failed:
        while not isinstance(reply := replies.get(), wire.Done | wire.Failed):
            show(reply)
        return reply

    _start_reactor()
    reactor.callFromThread(lambda: Deferred.fromCoroutine(work()))
    try:
        return wait()
    except KeyboardInterrupt:
        for task in running:
            reactor.callFromThread(task.cancel)
        wait()
        raise
