"""The daemon's end of the control socket."""

import importlib
import logging
from contextlib import suppress
from pathlib import Path

import msgspec
from twisted.internet.defer import CancelledError, Deferred, DeferredList, succeed
from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import Factory, connectionDone
from twisted.protocols.basic import Int32StringReceiver
from twisted.python.failure import Failure

from hashpost.console import explain
from hashpost.control import wire
from hashpost.control.call import OPERATIONS, Call, Daemon
from hashpost.node import Node
from storage.errors import HashpostError, Invalid

log = logging.getLogger(__name__)


async def execute(
    node: Node, request: wire.Request, emit: wire.Emit, daemon: Daemon | None = None
) -> wire.Done | wire.Failed:
    """Run one operation. This is where its errors become a reply."""
    call = Call(node, emit, daemon)
    try:
        return wire.Done(msgspec.Raw(await _serve(call, request)))
    except CancelledError:
        return wire.Failed("stopped before it finished; run the command again")
    except Exception as error:
        if not isinstance(error, HashpostError | OSError):
            log.exception("%s failed", request.operation)
        text = explain(error).replace(" ACCOUNT`", f" {call.account_name}`")
        # The user may have done what the error advises already.
        stale = daemon.problems() if daemon and not request.operation.endswith(":reload_settings") else []
        return wire.Failed(wire.printable(" ".join([text, *(f"({one.text} {one.remedy})" for one in stale)])))
    finally:
        call.close()


async def _serve(call: Call, request: wire.Request) -> bytes:
    if request.operation.startswith("hashpost.commands."):
        with suppress(ModuleNotFoundError):
            importlib.import_module(request.operation.partition(":")[0])
        if serve := OPERATIONS.get(request.operation):
            return await serve(call, request.arguments)
    raise Invalid("the daemon does not know this command; restart it from this installation")


class ControlServer(Factory):
    """The daemon works in its data directory, so the socket's path is short however deep that is."""

    noisy = False

    def __init__(self, node: Node, daemon: Daemon | None = None) -> None:
        self.node, self.daemon = node, daemon
        self.running: set[Deferred[None]] = set()
        Path(wire.SOCKET_NAME).unlink(missing_ok=True)  # A killed daemon's.
        self._port = node.reactor.listenUNIX(wire.SOCKET_NAME, self, mode=0o600)

    def buildProtocol(self, addr: IAddress | None) -> "_Session":
        return _Session(self)

    async def shutdown(self) -> None:
        stopped = self._port.stopListening() or succeed(None)
        running = list(self.running)
        for work in running:
            work.cancel()
        await DeferredList([stopped, *running], consumeErrors=True)


class _Session(Int32StringReceiver):
    MAX_LENGTH = wire.MAX_REQUEST

    def __init__(self, server: ControlServer) -> None:
        self._server = server
        self._work: Deferred[None] | None = None

    def connectionMade(self) -> None:
        self._send(wire.Hello(wire.VERSION))

    def stringReceived(self, string: bytes) -> None:
        if self._work is None:
            work = self._work = Deferred.fromCoroutine(self._answer(string))
            self._server.running.add(work)
            work.addBoth(lambda _: self._server.running.discard(work))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self._work is not None:
            self._work.cancel()

    async def _answer(self, frame: bytes) -> None:
        outcome: wire.Reply
        try:
            request = wire.decode(frame, wire.Request)
        except msgspec.DecodeError:
            outcome = wire.Failed("not a control request")
        else:
            if daemon := self._server.daemon:
                await daemon.settled()
            outcome = await execute(daemon.node if daemon else self._server.node, request, self._send, daemon)
        # Through the queue that notes take, so that none is overtaken.
        self._server.node.reactor.callFromThread(self._finish, outcome)

    def _finish(self, outcome: wire.Reply) -> None:
        self._send(outcome)
        assert self.transport is not None
        self.transport.loseConnection()

    def _send(self, record: wire.Hello | wire.Reply) -> None:
        self.sendString(wire.encode(record))  # type: ignore[no-untyped-call]
