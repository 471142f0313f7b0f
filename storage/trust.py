"""Which certificate authorities an outgoing TLS connection trusts. Every client asks here.

A connection's `ca_file` setting decides alone. Without it, a bundle and a folder are trusted, as in OpenSSL:
SSL_CERT_FILE or else the system's bundle (on macOS, its keychains), and SSL_CERT_DIR or else the system's.

No library is left to its default: botocore's bundle is years old, and the OpenSSL inside a wheel or a
self-contained Python looks in the folders of the machine that built it. `truststore` does not serve, since
Twisted speaks TLS through pyOpenSSL and not through `ssl`.
"""

import functools
import os
import re
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path

from storage.errors import Unavailable

BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",  # Debian, Ubuntu, Arch, Gentoo, NixOS
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",  # Fedora, RHEL
    "/etc/ssl/ca-bundle.pem",  # SUSE
    "/etc/ssl/cert.pem",  # Alpine, the BSDs, and macOS if its keychains cannot be read
)
FOLDER = "/etc/ssl/certs"
SECURITY = "/usr/bin/security"
_APPLE_ROOTS = "/System/Library/Keychains/SystemRootCertificates.keychain"
_ADMINISTRATORS = "/Library/Keychains/System.keychain"

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_HASHED = re.compile(r"[0-9a-f]{8}\.\d+")


def authorities(ca_file: Path | None) -> list[bytes]:
    """The trusted certificates, each in PEM. Blocks. Raises `Unavailable` if there are none."""
    if ca_file:
        found, lack = _in_file(ca_file), f"ca_file: {ca_file} holds no readable PEM certificate"
    else:
        file, folders = os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR") or FOLDER
        found = _in_file(file) if file else _of_system()
        found = found + [one for folder in folders.split(os.pathsep) if folder for one in _in_folder(folder)]
        lack = "no certificate authority was found; install ca-certificates, or correct SSL_CERT_FILE"
    if not found:
        raise Unavailable(lack)
    return list(dict.fromkeys(found))


def context(ca_file: Path | None) -> ssl.SSLContext:
    """For a client that checks the server's certificate and name. Blocks. Raises `Unavailable`."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # What the user names is trusted, root or not.
    for certificate in authorities(ca_file):
        try:
            made.load_verify_locations(cadata=certificate.decode())
        except ssl.SSLError:
            continue  # One bad entry must not take the others with it.
    return made


def _in_file(path: Path | str) -> list[bytes]:
    try:
        return _CERTIFICATE.findall(Path(path).read_bytes())
    except OSError:
        return []


def _in_folder(folder: str) -> list[bytes]:
    """As in OpenSSL, only the names that `openssl rehash` gives count."""
    files = sorted(path for path in Path(folder).glob("*") if _HASHED.fullmatch(path.name))
    return [certificate for file in files for certificate in _in_file(file)]


def _of_system() -> list[bytes]:
    if sys.platform == "darwin" and (found := _in_keychains()):
        return found
    own = ssl.get_default_verify_paths().cafile
    return next((found for bundle in (*BUNDLES, own) if bundle and (found := _in_file(bundle))), [])


@functools.cache
def _in_keychains() -> list[bytes]:
    def listed(keychain: str) -> list[bytes]:
        return _CERTIFICATE.findall(_security("find-certificate", "-a", "-p", keychain) or b"")

    roots = listed(_APPLE_ROOTS)
    # The administrator's keychain also holds certificates that nobody has marked as trusted.
    return roots and roots + list(filter(_trusted_by_macos, listed(_ADMINISTRATORS)))


def _trusted_by_macos(certificate: bytes) -> bool:
    with tempfile.NamedTemporaryFile(suffix=".pem") as file:
        file.write(certificate + b"\n")
        file.flush()
        # -l: it may be an authority's own certificate. -L: ask nothing of the network.
        return _security("verify-cert", "-l", "-L", "-p", "ssl", "-c", file.name) is not None


def _security(*arguments: str) -> bytes | None:
    try:
        return subprocess.check_output(
            [SECURITY, *arguments], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=20
        )
    except (OSError, subprocess.SubprocessError):
        return None
