"""The certificate that the listeners present: the user's, or one made here."""

import datetime
import ipaddress
import os
import socket
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from OpenSSL import SSL, crypto
from twisted.internet.ssl import CertificateOptions, TLSVersion

from hashpost.datadir import Lock
from hashpost.settings import Settings
from hashpost.settings.reader import BadSetting

_LIFETIME = datetime.timedelta(days=825)  # The longest that macOS accepts.
_RENEW_BEFORE = datetime.timedelta(days=30)
MALFORMED = (
    BadSetting,
    ValueError,
    TypeError,
    InvalidSignature,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.ExtensionNotFound,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


def files(settings: Settings) -> tuple[Path, Path]:
    """The certificate and its key. A generated pair is kept while it suits, since clients pin it."""
    if settings.tls.certificate:
        return settings.tls.certificate, settings.tls.key or settings.tls.certificate
    folder = settings.data_dir / "tls"
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    with Lock(folder, "lock") as lock:
        lock.acquire(wait=True)
        names = _names(settings)
        if not _suits(certificate, key, names):
            _generate(certificate, key, names)
    return certificate, key


def fingerprint(certificate: Path) -> str:
    return _read_chain(certificate)[0].fingerprint(hashes.SHA256()).hex(":").upper()


def expiry(certificate: Path) -> datetime.datetime:
    return _read_chain(certificate)[0].not_valid_after_utc


def server_options(certificate: Path, key: Path) -> CertificateOptions:
    leaf, *chain = map(crypto.X509.from_cryptography, _read_chain(certificate))
    try:
        # Without a passphrase to try, OpenSSL would prompt for one.
        private = crypto.load_privatekey(crypto.FILETYPE_PEM, key.read_bytes(), b"")
    except crypto.Error:
        raise BadSetting(f"tls.key: {key} holds no PEM private key, or one with a passphrase") from None
    options = CertificateOptions(
        privateKey=private,
        certificate=leaf,
        extraCertChain=chain,
        raiseMinimumTo=TLSVersion.TLSv1_2,
        # Twisted ends the handshake of a client whose ALPN offer has none of these.
        acceptableProtocols=[b"imap", b"smtp", b"http/1.1"],
    )
    try:
        options.getContext()
    except SSL.Error:
        raise BadSetting(f"tls.key: {key} is not the key of {certificate}, or is too weak") from None
    return options


def _read_chain(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(path.read_bytes())
    except ValueError:
        raise BadSetting(f"tls.certificate: {path} holds no PEM certificate") from None


def _names(settings: Settings) -> set[x509.GeneralName]:
    listens = [
        listen.ip
        for part in (settings.imap, settings.smtp)
        for listen in (part.listen, part.listen_tls)
        if listen
    ]
    addresses = {*map(ipaddress.ip_address, ("127.0.0.1", "::1")), *listens}
    hosts = {"localhost"}
    if not all(address.is_loopback for address in listens) and socket.gethostname().isascii():
        hosts.add(socket.gethostname())
    return {*map(x509.DNSName, hosts), *(x509.IPAddress(ip) for ip in addresses if not ip.is_unspecified)}


def _suits(certificate: Path, key: Path, names: set[x509.GeneralName]) -> bool:
    try:
        leaf = x509.load_pem_x509_certificate(certificate.read_bytes())
        private = serialization.load_pem_private_key(key.read_bytes(), None)
        covered = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        leaf.verify_directly_issued_by(leaf)  # A bad bit anywhere in it fails here.
        server_options(certificate, key)
    except (FileNotFoundError, *MALFORMED):
        return False
    fresh = leaf.not_valid_after_utc - _RENEW_BEFORE > datetime.datetime.now(datetime.UTC)
    return fresh and names <= set(covered) and private.public_key() == leaf.public_key()


def _generate(certificate: Path, key: Path, names: set[x509.GeneralName]) -> None:
    private = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, f"Hashpost {os.urandom(4).hex()}"),
            x509.NameAttribute(NameOID.COMMON_NAME, "localhost"),
        ]
    )
    start = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)
    leaf = (
        x509.CertificateBuilder(
            subject, subject, private.public_key(), x509.random_serial_number(), start, start + _LIFETIME
        )
        .add_extension(x509.SubjectAlternativeName(sorted(names, key=repr)), critical=False)
        # Not an authority: trusting it must not let its key vouch for other hosts.
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(private, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = private.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    for path, data in ((key, secret), (certificate, leaf.public_bytes(pem))):
        path.touch(0o600)
        path.write_bytes(data)
