"""Which certificates a running office takes up."""

import pytest
from twisted.internet.protocol import Factory

from hashpost.daemon.renewal import RenewedTls
from tests.daemon import wait_until
from tests.delivery.certificates import certificate

HOST = "mail.example.org"


def serving(folder, host=HOST, days=(-1, 30)):
    pem = certificate(folder, host, days).replace(folder / "served.pem")
    return pem, RenewedTls(Factory(), pem, pem, HOST)


@pytest.mark.parametrize(
    ("host", "days", "tail", "cause"),
    [
        (HOST, (-9, -1), b"", "has expired"),
        (HOST, (1, 9), b"", "is not valid yet"),
        ("example.org", (-1, 9), b"", f"is not for {HOST}"),
        (HOST, (-1, 9), b"-----BEGIN CERTIFICATE-----\nMIIB", "cut short"),
    ],
)
def test_a_good_certificate_is_not_replaced_by_one_that_clients_refuse(
    tmp_path, caplog, host, days, tail, cause
):
    pem, tls = serving(tmp_path)
    before = tls.expiry
    pem.write_bytes(certificate(tmp_path, host, days).read_bytes() + tail)
    tls.reload()
    tls.reload_if_changed()
    assert tls.expiry == before and caplog.text.count(cause) == 1
    certificate(tmp_path, "*.example.org", (-1, 90)).replace(pem)
    tls.reload_if_changed()
    assert tls.expiry > before


def test_one_that_came_early_is_taken_when_its_time_comes(tmp_path):
    pem, tls = serving(tmp_path)
    before = tls.expiry
    certificate(tmp_path, HOST, (2 / 86400, 90)).replace(pem)
    wait_until(lambda: tls.reload_if_changed() or tls.expiry > before)


def test_a_proxys_inner_certificate_is_renewed_whatever_it_names(tmp_path):
    pem, tls = serving(tmp_path, "localhost")
    before = tls.expiry
    certificate(tmp_path, "localhost", (-1, 90)).replace(pem)
    tls.reload()
    assert tls.expiry > before
