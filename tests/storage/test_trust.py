"""Every TLS client trusts the same authorities. Each is tried against a real server."""

import shutil
import socketserver
import ssl
import subprocess
from contextlib import closing
from types import SimpleNamespace

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from delivery.ordinary import smarthost
from delivery.settings import RelaySettings
from delivery.transport.client import OfficeClient
from delivery.wire import requests
from hashpost.transfer import imap
from storage import trust
from storage.backends import remote
from storage.errors import Unavailable
from storage.threads import in_thread
from tests import stores
from tests.delivery.certificates import certificate
from tests.programs import require
from tests.proxy import ProxiedStore


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine that trusts one authority, which has nothing to do with the server's."""
    folder, bundle = tmp_path / "certs", tmp_path / "bundle.pem"
    folder.mkdir()
    shutil.copy(certificate(tmp_path, "other.example"), bundle)
    monkeypatch.setattr(trust, "BUNDLES", (tmp_path / "absent.pem", bundle))
    monkeypatch.setattr(trust, "FOLDER", str(folder))
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    return SimpleNamespace(folder=folder, bundle=bundle)


@pytest.fixture
def pem(tmp_path):
    return certificate(tmp_path, "127.0.0.1")


def put_hashed(pem, folder):
    name = subprocess.check_output([require("openssl"), "x509", "-hash", "-noout", "-in", pem], text=True)
    folder.mkdir(exist_ok=True)
    shutil.copy(pem, folder / f"{name.strip()}.0")


@pytest.fixture(params=["bundle", "folder", "SSL_CERT_FILE", "SSL_CERT_DIR"])
def install(request, system, pem, tmp_path, monkeypatch):
    """Makes the machine trust the server, in each of the ways there are."""

    def install():
        if request.param == "bundle":
            unreadable = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
            system.bundle.write_text(
                f"# Főtanúsítvány\n{unreadable}{pem.read_text()}", "utf-8", newline="\r\n"
            )
        elif request.param == "folder":
            put_hashed(pem, system.folder)
        elif request.param == "SSL_CERT_FILE":
            monkeypatch.setenv("SSL_CERT_FILE", str(pem))
        else:
            put_hashed(pem, tmp_path / "mine")
            monkeypatch.setenv("SSL_CERT_DIR", f"{tmp_path / 'absent'}:{tmp_path / 'mine'}")

    return install


@pytest.mark.parametrize("kind", ["seaweedfs", "garage"])
def test_a_store(kind, pem, install, system, tmp_path):
    with ProxiedStore(getattr(stores, kind)(), certificate=pem) as network:

        def connect(**more):
            return stores.connect(network.setting | more).space("alice")

        connect(ca_file=pem).put_rows("log", {"row": bytes(200_000)})
        space = connect()
        with pytest.raises(Unavailable, match="certificate verify failed"):
            space.list_rows("log")
        install()
        assert space.get_rows("log", ["row"]) == {"row": bytes(200_000)}
        with pytest.raises(Unavailable, match="certificate verify failed"):
            connect(ca_file=certificate(tmp_path, "only.example")).list_rows("log")


class Handshakes(socketserver.BaseRequestHandler):
    """Notes whether each client accepted the certificate, and hangs up."""

    def handle(self):
        try:
            self.server.context.wrap_socket(self.request, server_side=True).close()
        except OSError:
            self.server.accepted.append(False)
        else:
            self.server.accepted.append(True)


async def hosted(port, ca_file):
    setting = {"kind": "hosted", "domain": "a.example", "ca_file": ca_file}
    store = stores.connect(setting, {"a.example": f"https://127.0.0.1:{port}"})
    await in_thread(store.space("alice").sign_in, "password")


async def office(port, ca_file):
    with closing(OfficeClient(reactor, {"a.example": f"https://127.0.0.1:{port}"}, ca_file)) as client:
        await client.post("a.example", requests.PUBLISH, b"")


async def relay(port, ca_file):
    settings = RelaySettings(host="127.0.0.1", port=port, tls="implicit", ca_file=ca_file)
    await in_thread(smarthost.check, settings, smarthost.Login("alice@a.example", "alice", "password"))


async def imap_import(port, ca_file):
    address = imap.Address.parse(f"imaps://alice@127.0.0.1:{port}")
    await in_thread(imap.RemoteAccount, address, "password", ca_file, "", None)


@pytest.mark.parametrize("connect", [hosted, office, relay, imap_import])
@ensureDeferred
async def test_the_other_clients(connect, pem, install, tmp_path, monkeypatch, request):
    monkeypatch.setattr("storage.backends.hosted.LOGIN_KIB", 64)
    monkeypatch.setattr(remote, "BACKOFF_SECONDS", ())
    server = socketserver.TCPServer(("127.0.0.1", 0), Handshakes)
    request.addfinalizer(server.server_close)
    server.context, server.accepted, server.timeout = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), [], 60
    server.context.load_cert_chain(pem)

    async def trusted(ca_file=None):
        answering = deferToThread(server.handle_request)
        with pytest.raises(Unavailable):
            await connect(server.server_address[1], ca_file)
        await answering
        return server.accepted.pop()

    assert (await trusted(), await trusted(pem)) == (False, True)
    install()
    assert (await trusted(), await trusted(certificate(tmp_path, "only.example"))) == (True, False)


def test_a_trusted_certificate_for_another_name_is_refused(tmp_path):
    pem = certificate(tmp_path, "other.example")
    with ProxiedStore(stores.seaweedfs(), certificate=pem) as network:
        with pytest.raises(Unavailable, match="mismatch"):
            stores.connect(network.setting | {"ca_file": pem}).space("alice").list_rows("log")
        assert network.requests == []


def test_the_machines_own_authorities_are_all_there(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    known = ssl.create_default_context().get_ca_certs(binary_form=True)
    if not known:
        pytest.skip("this Python knows no authority to compare with")
    assert set(known) <= set(trust.context(None).get_ca_certs(binary_form=True))


def test_a_lack_of_authorities_is_named(system, tmp_path, monkeypatch):
    (tmp_path / "empty.pem").touch()
    for path in (tmp_path / "empty.pem", tmp_path / "absent.pem", tmp_path):
        with pytest.raises(Unavailable, match=r"ca_file: .* holds no readable PEM"):
            trust.context(path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    with pytest.raises(Unavailable, match="correct SSL_CERT_FILE"):
        trust.context(None)


def test_the_keychains_of_macos(system, tmp_path, monkeypatch, request):
    """A script stands in for security(1)."""
    root, added, stray = (certificate(tmp_path, f"{name}.example") for name in ("root", "added", "stray"))
    script = tmp_path / "security"
    script.write_text(
        f"""#!/bin/sh
        case "$*" in
            find-certificate*SystemRootCertificates.keychain) cat {root} ;;
            find-certificate*/System.keychain) cat {stray} {added} ;;
            verify-cert*) for last; do :; done; grep -qF -- "$(sed -n 2p "$last")" {added} ;;
        esac"""
    )
    monkeypatch.setattr(trust, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(trust, "SECURITY", script)
    request.addfinalizer(trust._in_keychains.cache_clear)
    trust._in_keychains.cache_clear()
    assert trust.authorities(None) == trust.authorities(system.bundle)  # The script cannot be run yet.
    script.chmod(0o755)
    trust._in_keychains.cache_clear()
    assert trust.authorities(None) == trust.authorities(root) + trust.authorities(added)
