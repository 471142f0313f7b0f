"""An HTTP proxy on loopback that counts requests, and can delay them, spoil them or go down."""

import http.client
import socket
import ssl
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit


class Request(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]  # Names in lower case.
    body: bytes


class Reply(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


class Proxy:
    """Passes requests to `upstream` with their headers as they are, so that signatures hold.

    `delay` is added to every request, in seconds. `fault(request, forward)` may stand in for
    `forward(request)`; it returns a Reply, or None to drop the connection. `requests` holds each one
    without its body. With `certificate`, a PEM file that holds its key too, the proxy is reached by TLS.
    """

    def __init__(self, upstream, delay=0.0, certificate=None):
        self._tls = certificate and ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        if certificate:
            self._tls.load_cert_chain(certificate)
        self.upstream = urlsplit(upstream).netloc
        self.delay = delay
        self.fault = None
        self.requests = []
        self.connections = set()
        self._port = 0
        self._server = None
        self.up()
        self.url = f"http{'s' if certificate else ''}://127.0.0.1:{self._port}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.down()

    def up(self):
        self._server = _Server(("127.0.0.1", self._port), _Handler)
        self._server.proxy = self
        if self._tls:
            listener = self._server.socket
            self._server.socket = self._tls.wrap_socket(listener, True, do_handshake_on_connect=False)
        self._port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def down(self):
        """Refuse new connections and cut the open ones."""
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
            self._server = None
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def forward(self, request):
        upstream = http.client.HTTPConnection(self.upstream)
        try:
            upstream.request(request.method, request.target, request.body or None, request.headers)
            answer = upstream.getresponse()
            return Reply(answer.status, {k.lower(): v for k, v in answer.getheaders()}, answer.read())
        finally:
            upstream.close()


class ProxiedStore:
    """A proxy before each endpoint of a `store` setting. `setting` leads through them."""

    def __init__(self, setting, delay=0.0, certificate=None):
        endpoints = {key: url for key, url in setting.items() if key.endswith("endpoint")}
        self.proxies = {key: Proxy(url, delay, certificate) for key, url in endpoints.items()}
        self.setting = setting | {key: proxy.url for key, proxy in self.proxies.items()}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.down()

    @property
    def requests(self):
        return [request for proxy in self.proxies.values() for request in proxy.requests]

    def inject(self, fault):
        for proxy in self.proxies.values():
            proxy.fault = fault

    def up(self):
        for proxy in self.proxies.values():
            proxy.up()

    def down(self):
        for proxy in self.proxies.values():
            proxy.down()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def process_request(self, request, client_address):
        self.proxy.connections.add(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request):
        self.proxy.connections.discard(request)
        super().shutdown_request(request)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError, http.client.HTTPException):  # Either side may go away at any time.
            super().handle()

    def relay(self):
        proxy = self.server.proxy
        headers = {name.lower(): value for name, value in self.headers.items()}
        length = int(headers.get("content-length", 0))
        request = Request(self.command, self.path, headers, self.rfile.read(length))
        reply = None
        if len(request.body) == length:
            proxy.requests.append(request._replace(body=b""))
            time.sleep(proxy.delay)
            reply = proxy.fault(request, proxy.forward) if proxy.fault else proxy.forward(request)
        if reply is None:
            self.close_connection = True
            return
        # A fault that keeps content-length and shortens the body makes a download that breaks off.
        headers = {"content-length": str(len(reply.body))} | reply.headers
        self.send_response_only(reply.status)
        for name, value in headers.items():
            if name not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)
        self.close_connection = int(headers["content-length"]) != len(reply.body)

    do_GET = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass
