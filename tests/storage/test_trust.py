"""Every TLS client trusts the same authorities. Each is tried against a real server."""

import shutil
import ssl
import subprocess
from types import SimpleNamespace

import pytest

from storage import trust
from storage.errors import Unavailable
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
