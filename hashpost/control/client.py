"""The command's end of the control socket."""

import socket
import time
from io import BufferedReader

import msgspec

from hashpost import console
from hashpost.control import wire
from hashpost.datadir import Lock
from storage.errors import HashpostError, Unavailable

_RETRY = 0.05
_QUIET_TRIES = 40


def perform(request: wire.Request, activity: console.Activity) -> msgspec.Raw:
    def show(reply: wire.Reply) -> None:
        if isinstance(reply, wire.Progress):
            activity.progress(reply.label, reply.done, reply.total)
        elif isinstance(reply, wire.Note):
            activity.note(reply.text)

    outcome = _route(request, show)
    if isinstance(outcome, wire.Failed):
        raise HashpostError(outcome.message)
    return outcome.result


def _route(request: wire.Request, show: wire.Emit) -> wire.Done | wire.Failed:
    """Whoever owns the data directory may be a daemon that is starting or stopping, so try both in turn."""
    data_dir = console.data_dir()
    tries = 0
    with Lock(data_dir, "owner.lock") as ownership:
        while not ownership.acquire():
            try:
                connection = wire.connect(data_dir)
            except (FileNotFoundError, ConnectionRefusedError):
                pass
            else:
                with connection:
                    if outcome := _ask(connection, request, show):
                        return outcome
            tries += 1
            if tries == _QUIET_TRIES:
                show(wire.Note(f"Waiting for another hashpost command to finish with {data_dir}"))
            time.sleep(_RETRY)

        from hashpost.control import standalone  # Loads Twisted, which a mere client does without.

        return standalone.perform(console.settings(), request, show)


def _ask(connection: socket.socket, request: wire.Request, show: wire.Emit) -> wire.Done | wire.Failed | None:
    """None if the daemon went away before the request was sent."""
    with connection.makefile("rb") as stream:
        greeting = _read_frame(stream)
        if greeting is None:
            return None
        version = wire.decode(greeting, wire.Hello).version
        if version != wire.VERSION:
            raise Unavailable(
                f"the daemon speaks control protocol {version} and this command {wire.VERSION}; "
                "restart the daemon from this installation"
            )
        data = wire.encode(request)
        connection.sendall(len(data).to_bytes(4) + data)
        while frame := _read_frame(stream):
            reply = wire.decode(frame, wire.Reply)
            if isinstance(reply, wire.Done | wire.Failed):
                return reply
            show(reply)
    raise Unavailable("the daemon stopped before it answered; run the command again")


def _read_frame(stream: BufferedReader) -> bytes | None:
    try:
        length = int.from_bytes(stream.read(4))
        frame = stream.read(length)
    except ConnectionResetError:
        return None
    return frame if frame and len(frame) == length else None
