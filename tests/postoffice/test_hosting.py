"""Hosted accounts, on a real post office."""

import http.client
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import msgspec
import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from hashpost.daemon.certificate import files
from hashpost.settings import Settings
from postoffice.hosting.logins import MAX_LOGINS, Logins
from postoffice.hosting.routes import GUESSES
from storage import keybox
from storage.accounts import Accounts
from storage.backends import hosted, hostedwire, remote
from storage.backends.http import Answer, RemoteServer
from storage.backends.local import LocalStore
from storage.errors import AlreadyExists, Invalid, LoginFailed, Unavailable
from storage.names import space_of
from tests import stores
from tests.offices import PostOffice
from tests.proxy import Proxy, Reply


@pytest.fixture(autouse=True)
def cheap_logins(cheap_keys, monkeypatch):
    monkeypatch.setattr(hosted, "LOGIN_KIB", 64)


@pytest.fixture
def name():
    return secrets.token_hex(8)


def device(name, url=None, **setting):
    peers = {"example.org": url or stores.office().url}
    return stores.connect({"kind": "hosted", "domain": "Example.org", **setting}, peers).space(space_of(name))


def signed_in(name, secret, url=None):
    space = device(name, url)
    space.sign_in(secret)
    return space


def create(name, url=None, **setting):
    space = device(name, url, **setting)
    return space, keybox.initialise(space, name, "password", "code")[0]


def post(path, login, body=b"\x80", length=None):
    connection = http.client.HTTPConnection(urlsplit(stores.office().url).netloc, timeout=20)
    headers = {"Content-Type": hostedwire.CONTENT_TYPE, hostedwire.LOGIN_HEADER: login}
    connection.request("POST", path, body, headers | {"Content-Length": str(length or len(body))})
    with connection.getresponse() as answer:
        return answer.status, answer.read()


def test_nothing_is_served_without_the_login(name):
    create(name)
    wrong = hosted.login_hash("example.org", space_of(name), "wrong").hex()
    right = hosted.login_hash("example.org", space_of(name), "password").hex()
    unknown = post(hostedwire.path(hostedwire.SignIn), f"{space_of('nobody')} {right}")
    assert unknown[0] == 401
    for kind in set(hostedwire.Request.__subclasses__()) - {hostedwire.Enrol}:
        for login in ("", f"{space_of(name)} {wrong}"):
            assert post(hostedwire.path(kind), login) == unknown
    # An upload is refused before it is sent.
    assert post(hostedwire.path(hostedwire.PutBlob), f"{space_of(name)} {wrong}", length=1 << 20) == unknown


def test_a_login_hash_is_not_kept_and_opens_nothing(name):
    _, opened = create(name)
    login = hosted.login_hash("example.org", space_of(name), "password")
    folder = stores.office().folder
    kept = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert opened.rows[opened.slot] in kept
    for secret in (login, login.hex().encode(), name.encode(), opened.keys.master):
        assert secret not in kept
    assert login[:16].hex() not in opened.slot
    assert login != hosted.login_hash("example.net", space_of(name), "password")
    assert login != hosted.login_hash("example.org", space_of("other"), "password")


def test_a_name_is_taken_once(name):
    device(name).enrol("password")  # A creation that was cut short.
    with pytest.raises(AlreadyExists):
        device(name).enrol("another")
    create(name)
    with pytest.raises(AlreadyExists):
        create(name)


def test_of_enrolments_at_once_one_at_most_gets_in(tmp_path):
    store = LocalStore(tmp_path / "store")
    for round in range(20):
        logins = Logins(store.space(str(round)))
        with ThreadPoolExecutor(4) as pool:
            attempts = [pool.submit(logins.enrol, bytes([n])) for n in range(4)]
        winners = [n for n, attempt in enumerate(attempts) if attempt.exception() is None]
        assert len(store.space(str(round)).list_rows("logins")) == len(winners) <= 1


def test_a_removed_password_stops_working_everywhere(name):
    space, opened = create(name)
    elsewhere = signed_in(name, "password")
    keybox.add_slot(space, opened, "password", "new")
    space.delete_rows(keybox.PARTITION, [opened.slot])  # And the device stops before it revokes.

    assert opened.slot not in space.list_rows(keybox.PARTITION)
    for attempt in (lambda: signed_in(name, "password"), lambda: elsewhere.list_blobs("")):
        with pytest.raises(LoginFailed):
            attempt()
    with pytest.raises(AlreadyExists):
        device(name).enrol("password")
    for secret in ("new", "code"):
        elsewhere.sign_in(secret)
        assert elsewhere.list_blobs("") == {}


@ensureDeferred
async def test_recovery_ends_the_logins_that_a_thief_granted(name, tmp_path):
    store = stores.connect({"kind": "hosted", "domain": "example.org"}, {"example.org": stores.office().url})
    accounts = Accounts(reactor, tmp_path, store)
    try:
        code = (await accounts.create(name, "the first password")).recovery_code
        thief = signed_in(name, "the first password")
        for number in range(MAX_LOGINS - 2):
            thief.grant(f"x{number}", f"stolen {number}")
        await accounts.recover(name, code, "the second password")
        signed_in(name, "the second password")
        with pytest.raises(LoginFailed):
            signed_in(name, "stolen 0")
    finally:
        await accounts.close()


def test_a_wrong_password_does_not_sign_a_device_out(name):
    create(name)
    with Proxy(stores.office().url) as proxy:
        space = device(name, proxy.url)
        proxy.down()
        for secret in ("wrong", "password", *map(str, range(20))):
            with pytest.raises(Unavailable):
                space.sign_in(secret)
        proxy.up()
        with pytest.raises(LoginFailed):
            space.sign_in("wrong")
        assert space.list_blobs("") == {}


def test_guesses_are_limited_even_when_right(name):
    create(name)
    for guess in range(GUESSES - 1):
        with pytest.raises(LoginFailed):
            signed_in(name, str(guess))
    with pytest.raises(Unavailable, match="too many wrong passwords"):
        signed_in(name, "password")


def test_names_stay_within_the_account(name):
    space, _ = create(name)
    for call in (
        lambda: space.get_blob("../rows/keys/salt"),
        lambda: space.list_blobs("../"),
        lambda: space.put_rows("../logins", {"a": b""}),
        lambda: space.get_blob("a", -1),
    ):
        with pytest.raises(Invalid):
            call()
    assert space.list_rows("logins") == []


@pytest.mark.parametrize(
    "reply", [Reply(401, {}, b"proxy"), Reply(302, {"location": "/"}, b""), Reply(200, {}, b"<p>")]
)
def test_what_a_proxy_says_is_not_the_offices_word(name, reply):
    with Proxy(stores.office().url) as proxy:
        proxy.fault = lambda request, forward: reply
        with pytest.raises(Unavailable):
            signed_in(name, "password", proxy.url)
        assert len(proxy.requests) == 1


def test_an_office_is_found_over_https_only(name, monkeypatch):
    asked, discovery = [], {"version": 1, "url": "http://127.0.0.1:1"}

    def request(self, method, url, *_, **__):
        asked.append(url)
        return Answer(200, msgspec.json.encode(discovery) if method == "GET" else b"\xc0")

    monkeypatch.setattr(RemoteServer, "request", request)
    space = stores.connect({"kind": "hosted", "domain": "Bücher.example"}).space(space_of(name))
    with pytest.raises(Unavailable, match="no HTTPS"):
        space.sign_in("password")
    discovery["url"] = "https://office.example/mail/"
    space.sign_in("password")
    well_known = "https://xn--bcher-kva.example/.well-known/hashpost"
    assert asked == [well_known, well_known, "https://office.example/mail/v1/hosted/sign-in"]
    with pytest.raises(Invalid, match="https"):
        device(name, "http://office.example")


def test_the_offices_certificate_is_checked(tmp_path, name):
    certificate, key = files(Settings(data_dir=tmp_path))
    with PostOffice(tmp_path, "example.org", certificate=str(certificate), key=str(key)) as office:
        url = f"https://127.0.0.1:{office.port}"
        with pytest.raises(Unavailable, match="certificate verify failed"):
            create(name, url)
        space, _ = create(name, url, ca_file=certificate)
        space.put_blob("blob/a", bytes(3_000_000))
        assert space.get_blob("blob/a") == bytes(3_000_000)


def test_tokens_and_quota(tmp_path):
    with PostOffice(
        tmp_path, "example.org", registration="token", limits={"hosted_size": 1_000_000}
    ) as office:
        token = office.json("post-office", "token")["token"]
        for setting in ({}, {"token": "made-up"}):
            with pytest.raises(Invalid, match="token"):
                create("alice", office.url, **setting)
        space, _ = create("alice", office.url, token=token)
        with pytest.raises(Invalid, match="has been used"):
            create("bob", office.url, token=token)

        for _ in range(3):
            space.put_blob("blob/a", bytes(970_000))
        with pytest.raises(Unavailable, match="full"):
            space.put_blob("blob/b", bytes(50_000))
        space.put_rows("log", {"expunge": bytes(50_000)})
        with pytest.raises(Unavailable, match="full"):
            space.put_rows("other", {"row": bytes(100_000)})
        space.delete_blobs(["blob/a"])
        space.put_blob("blob/b", bytes(900_000))


def test_two_processes_serve_one_bucket(tmp_path, name):
    settings = {"registration": "open", "store": stores.seaweedfs(), "poll": 0.2}
    with (
        PostOffice(tmp_path / "1", "example.org", **settings) as one,
        PostOffice(tmp_path / "2", "example.org", **settings) as two,
    ):
        space, _ = create(name, one.url)
        other = signed_in(name, "password", two.url)
        threading.Timer(0.5, space.put_rows, ("log", {"row": b""})).start()
        assert other.wait_rows("log", [], remote.POLL_SECONDS, threading.Event()) == ["row"]


@pytest.mark.parametrize("kind", ["grant", "evict", "delete"])
def test_a_request_that_is_held_open_does_not_outlast_its_login(name, kind):
    owner, _ = create(name)
    owner.put_blob("kept", b"mail")
    held = {"grant": hostedwire.Grant("password:aa", owner._hash("late")), "evict": hostedwire.Evict()}
    request = held.get(kind, hostedwire.DeleteBlobs(["kept"]))
    body, login = msgspec.msgpack.encode(request), f"{space_of(name)} {owner._hash('password').hex()}"
    headers = {
        "Content-Type": hostedwire.CONTENT_TYPE,
        "Content-Length": len(body),
        hostedwire.LOGIN_HEADER: login,
    }
    with closing(HTTPConnection(urlsplit(stores.office().url).netloc, timeout=60)) as thief:
        thief.request("POST", hostedwire.path(type(request)), body[:-1], headers)
        owner.grant("password:bb", "new")  # By its end, the thief's login has been checked once.
        owner.evict("new")
        thief.send(body[-1:])
        assert b"login-failed" in thief.getresponse().read()
    assert signed_in(name, "new").get_blob("kept") == b"mail"
    with pytest.raises(LoginFailed):
        signed_in(name, "late")
