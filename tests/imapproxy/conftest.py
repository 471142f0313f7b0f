"""One real daemon serves these tests. Each test works in a mailbox of its own."""

import secrets

import pytest

from tests.daemon import PASSWORD, Daemon
from tests.imapproxy.client import Client, mail


@pytest.fixture(scope="package")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("imap")) as daemon:
        daemon.create("alice")
        yield daemon
        assert " ERROR " not in daemon.log.read_text()


@pytest.fixture
def connect(daemon):
    clients = []

    def connect(*commands, log_in=True, to=daemon):
        clients.append(client := Client(to.imap_port))
        for command in [f'LOGIN alice "{PASSWORD}"'] * log_in + list(commands):
            client.ok(command)
        return client

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def box(connect):
    """The name of a new mailbox."""
    name = "box" + secrets.token_hex(4)
    connect(f"CREATE {name}")
    return name


@pytest.fixture
def three(connect, box):
    """The mailbox holds three messages, which are no longer recent."""
    client = connect()
    client.append(box, mail("one"), mail("two"), mail("three"))
    client.ok(f"SELECT {box}")
    client.ok("UNSELECT")


@pytest.fixture
def imap(connect, box):
    return connect(f"SELECT {box}")
