"""Post offices for tests: in this process, or as real ones."""

import http.client
from contextlib import closing

from twisted.internet import reactor

from delivery.wire import requests
from postoffice import server
from postoffice.settings import OfficeSettings
from tests.daemon import DEADLINE, Process, free_port


def post(office, path, body=b"", headers=(), method="POST"):
    """The status and body of an office's answer, as a plain HTTP client gets them. Blocks."""
    with closing(http.client.HTTPConnection("127.0.0.1", office.port, timeout=DEADLINE)) as connection:
        connection.request(method, path, body, {"Content-Type": requests.CONTENT_TYPE, **dict(headers)})
        answer = connection.getresponse()
        return answer.status, answer.read()


class Running:
    """An office in this process. It can be stopped, and started again on the same port and data."""

    def __init__(self, folder, domain, peers=None, port=None, **settings):
        self.folder, self.domain, self.port = folder / domain, domain, port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.peers = {} if peers is None else peers
        self.settings = OfficeSettings(domain=domain, **{"registration": "open"} | settings)
        self.office = self._listening = None

    def start(self):
        self.office = server.PostOffice(reactor, self.settings, self.folder, self.peers)
        self._listening = reactor.listenTCP(self.port, self.office.web, interface="127.0.0.1")
        return self

    async def stop(self):
        if self._listening:
            listening, self._listening = self._listening, None
            await listening.stopListening()
            await self.office.stop()


async def start_office(folder, domain, peers=None, port=None, **settings):
    return Running(folder, domain, peers, port, **settings).start()


class PostOffice(Process):
    """`hashpost post-office serve`. Keywords are `post_office` settings; `configure` sets the others."""

    def __init__(self, folder, domain, peers=None, program=None, **settings):
        self.domain, self.port = domain, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        office = {"domain": domain, "listen": f"127.0.0.1:{self.port}", "registration": "open"} | settings
        serve = ["post-office", "serve"]
        super().__init__(folder, serve, self.port, program, post_office=office, peers=peers or {})
