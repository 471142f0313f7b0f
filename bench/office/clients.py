"""Thin clients, so that the benchmark leaves the processor to the servers."""

import asyncio
import hashlib
import os
import time

import msgspec

from delivery.wire import requests
from delivery.wire.envelope import new_id

SIZE = 4000
ENVELOPE = os.urandom(SIZE)
DOMAIN = "example.org"


class Connection:
    def __init__(self, port):
        self.port, self._streams, self._used = port, None, 0

    def close(self):
        if self._streams:
            self._streams[1].close()
        self._streams = None

    async def _open(self):
        """Whether it is new. An office closes one that has been idle for 30 s."""
        if self._streams and time.monotonic() - self._used < 20:
            return False
        self.close()
        self._streams = await asyncio.open_connection("127.0.0.1", self.port)
        return True

    async def post(self, path, body, fields):
        await self._open()
        reader, writer = self._streams
        fields = {
            "host": DOMAIN,
            "content-type": requests.CONTENT_TYPE,
            "content-length": len(body),
            **fields,
        }
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        writer.write(f"POST {path} HTTP/1.1\r\n{head}\r\n".encode() + body)
        head = await reader.readuntil(b"\r\n\r\n")
        answer = await reader.readexactly(int(head.partition(b"content-length: ")[2].partition(b"\r")[0]))
        if not head.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"{path}: {answer}")
        self._used = time.monotonic()
        return answer

    async def drop(self, box):
        await self.post(requests.DROP, ENVELOPE, {requests.BOX_HEADER: box, requests.ID_HEADER: new_id()})

    async def ask(self, key, path, request):
        body = msgspec.msgpack.encode(request)
        signature = requests.Signature(
            DOMAIN, path, hashlib.sha256(body).digest(), int(time.time()), new_id()
        )
        return await self.post(
            path, body, {requests.SIGNATURE_HEADER: requests.to_header(signature.signed(key))}
        )

    async def list(self, key, known=b"", wait=0):
        return requests.decode(
            await self.ask(key, requests.LIST, requests.List("", known, wait)), requests.Listing
        )


class Waiter:
    """It waits for mail and collects it, as a daemon does."""

    def __init__(self, user, port, empty):
        self.key, self.box, self.connection = user.key, user.box, Connection(port)
        self._empty, self._collected = empty, asyncio.Queue()

    async def poll(self, wait):
        names = (await self.connection.list(self.key, self._empty, wait)).names
        told = time.monotonic()
        for name in names:
            assert await self.connection.ask(self.key, requests.FETCH, requests.Fetch(name)) == ENVELOPE
        if names:
            await self.connection.ask(self.key, requests.DELETE, requests.Delete(names))
            self._collected.put_nowait(told)

    async def run(self):
        while True:
            await self.poll(requests.LONGEST_WAIT)

    async def deliver(self, sender):
        """Seconds from the start of a drop until this client is told. Returns once it has collected."""
        began = time.monotonic()
        await sender.drop(self.box)
        return await self._collected.get() - began


class Lmtp(Connection):
    """It has a mailbox of its own, and pipelines."""

    _TEXT = (b"Subject: Hello\r\n\r\n" + (b"x" * 76 + b"\r\n") * 60)[: SIZE - 2] + b"\r\n.\r\n"

    def __init__(self, port):
        super().__init__(port)
        self._user = new_id()

    async def _replies(self, text, *codes):
        reader, writer = self._streams
        writer.write(text)
        for code in codes:
            while (line := await reader.readline())[3:4] == b"-":
                pass
            if not line.startswith(code):
                raise RuntimeError(f"LMTP: {line}")

    async def drop(self, box):
        if await self._open():
            await self._replies(b"", b"220")
            await self._replies(b"LHLO localhost\r\n", b"250")
        start = f"MAIL FROM:<a@{DOMAIN}>\r\nRCPT TO:<{self._user}@{DOMAIN}>\r\nDATA\r\n"
        await self._replies(start.encode(), b"250", b"250", b"354")
        await self._replies(self._TEXT, b"250")
        self._used = time.monotonic()
