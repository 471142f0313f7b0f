"""S3 and K2V on a bad network, with bad settings and with a server that misbehaves."""

import threading
from base64 import b64encode

import msgspec
import pytest

from storage.backends import garage, remote
from storage.backends.k2v import K2V
from storage.backends.settings import StoreSettings
from storage.errors import Damaged, Invalid, Unavailable
from tests import stores
from tests.proxy import ProxiedStore, Proxy, Reply


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(remote, "BACKOFF_SECONDS", (0, 0, 0))


@pytest.fixture(params=["seaweedfs", "garage"])
def network(request):
    with ProxiedStore(getattr(stores, request.param)()) as proxied:
        yield proxied


@pytest.fixture
def space(network):
    store = stores.connect(network.setting)
    yield store.space("alice")
    store.close()


def in_turn(*faults):
    """Each fault once, and then an honest network."""
    left = list(faults)
    return lambda request, forward: left.pop(0)(request, forward) if left else forward(request)


def busy(request, forward):
    return Reply(503, {}, b"")


def dropped(request, forward):
    forward(request)


def cut_short(request, forward):
    reply = forward(request)
    return reply._replace(body=reply.body[:-1])


def test_passing_faults_are_retried(network, space):
    network.inject(in_turn(busy, dropped))
    space.put_blob("b", b"blob")
    network.inject(in_turn(busy, dropped))
    space.put_rows("log", {"r": b"row"})
    network.inject(in_turn(busy, dropped, cut_short))
    assert space.get_blob("b") == b"blob"
    network.inject(in_turn(busy, dropped, cut_short))
    assert space.get_rows("log", ["r"]) == {"r": b"row"}


def test_a_lasting_fault_gives_up(network, space):
    network.inject(busy)
    with pytest.raises(Unavailable, match="503"):
        space.list_rows("log")
    assert len(network.requests) == 4


def test_a_store_that_is_down_comes_back(network, space):
    space.put_rows("log", {"r": b""})
    network.down()
    for call in (lambda: space.get_blob("b"), lambda: space.wait_rows("log", [], 0, threading.Event())):
        with pytest.raises(Unavailable, match="cannot connect"):
            call()
    network.up()
    assert space.wait_rows("log", [], 0, threading.Event()) == ["r"]


def test_a_silent_store_is_asked_once(network, space, monkeypatch):
    monkeypatch.setattr(remote, "READ_SECONDS", 0.5)
    over = threading.Event()
    network.inject(lambda request, forward: over.wait() and None)
    with pytest.raises(Unavailable, match="did not answer in time"):
        space.get_blob("keys/salt")
    over.set()
    assert len(network.requests) <= 1


@pytest.mark.parametrize("page", [b"", b"<html><p>Log in to our network</p></html>", b"\xff{", b"[]"])
def test_another_server_is_not_an_empty_store(network, space, page):
    network.inject(lambda request, forward: Reply(200, {}, page))
    with pytest.raises(Unavailable):
        space.list_rows("log")
    network.inject(lambda request, forward: Reply(404, {}, page))
    with pytest.raises(Unavailable):
        space.get_blob("keys/salt")


def test_a_server_that_ignores_ranges(network, space):
    space.put_blob("b", b"0123456789")
    network.inject(lambda request, forward: Reply(200, {}, b"0123456789"))
    assert space.get_blob("b", 3, 4) == b"3456"


def test_no_checksum_but_md5_is_sent(network, space):
    space.put_blob("a", b"a")
    space.delete_blobs(["a", "b"])
    put, delete = network.requests
    assert not [name for name in put.headers | delete.headers if "checksum" in name or name == "expect"]
    assert "content-md5" in put.headers.keys() & delete.headers.keys()


def test_names_cannot_leave_the_space(network, space):
    for name in ("../bob/blobs/x", "a//b", "a?acl", "a\n", ""):
        with pytest.raises(Invalid):
            space.put_blob(name, b"")
        with pytest.raises(Invalid):
            space.put_rows(name, {"a": b""})
    assert network.requests == []


@pytest.mark.parametrize("key", ["bucket", "access_key_id", "secret_access_key"])
def test_a_wrong_setting_is_named(network, key):
    space = stores.connect(network.setting | {key: "mistyped"}).space("alice")
    for call in (lambda: space.list_blobs(""), lambda: space.list_rows("log")):
        with pytest.raises(Unavailable, match=r"(?i)bucket" if key == "bucket" else r"(?i)key|signature"):
            call()


def test_the_machines_aws_settings_are_ignored(tmp_path, monkeypatch):
    setting = stores.seaweedfs()
    (tmp_path / "aws").write_text("[not a valid file")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "aws"))
    monkeypatch.setenv("AWS_PROFILE", "absent")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "someone else's")
    assert stores.connect(setting).space("alice").list_blobs("") == {}


def test_answers_from_s3_are_bounded():
    with ProxiedStore(stores.seaweedfs()) as network:
        space = stores.connect(network.setting).space("alice")
        network.inject(lambda request, forward: Reply(200, {}, bytes(3 << 20)))
        with pytest.raises(Damaged, match="more than"):
            space.get_rows("log", ["r"])
        endless = b"<R><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></R>"
        network.inject(lambda request, forward: Reply(200, {}, endless))
        with pytest.raises(Unavailable, match="does not end"):
            space.list_rows("log")


def test_concurrent_values_in_k2v():
    setting = stores.garage()
    space = stores.connect(setting).space("alice")
    k2v = K2V(msgspec.convert(setting, StoreSettings))
    partition = f"{setting['prefix']}/alice/log"

    def versions():
        return [item.versions for item in k2v.read(partition, ["r"])]

    k2v.insert(partition, {"r": b"2"}, {})
    k2v.insert(partition, {"r": b"1"}, {})
    assert versions() == [[b"2", b"1"]]
    assert space.get_rows("log", ["r"]) == {"r": b"2"}
    space.put_rows("log", {"r": b"0"})
    assert versions() == [[b"0"]]

    space.delete_rows("log", ["r"])
    k2v.insert(partition, {"r": b"unseen"}, {})
    assert versions() == [[None, b"unseen"]]
    assert space.list_rows("log") == ["r"]
    space.delete_rows("log", ["r"])
    assert space.list_rows("log") == []


def test_an_idle_k2v_wait_is_one_request_and_is_renewed(monkeypatch):
    monkeypatch.setattr(remote, "POLL_SECONDS", 1)
    monkeypatch.setattr(garage, "QUIET_POLLS", 1)
    with ProxiedStore(stores.garage()) as network:
        space = stores.connect(network.setting).space("alice")
        space.put_rows("log", {"r": b""})
        assert space.wait_rows("log", [], 0, threading.Event()) == ["r"]
        before = len(network.requests)
        assert space.wait_rows("log", ["r"], 0, threading.Event()) == ["r"]
        assert len(network.requests) == before + 1

        def rolled_back(request, forward):
            if request.target.endswith("poll_range"):
                fresh = b'"seenMarker":null' in request.body
                return Reply(200, {}, b'{"seenMarker":"m","items":[]}') if fresh else Reply(304, {}, b"")
            return Reply(200, {}, b'[{"items":[]}]')

        network.inject(rolled_back)
        assert space.wait_rows("log", ["r"], 0, threading.Event()) == []


@pytest.mark.parametrize(
    "change",
    [{"endpoint": "s3.example"}, {"endpoint": "http://a:b"}, {"bucket": ""}, {"prefix": "a/../b"}],
)
def test_bad_settings(change):
    setting = {"kind": "s3", "bucket": "b", "access_key_id": "k", "secret_access_key": "hush"}
    assert "hush" not in repr(msgspec.convert(setting, StoreSettings))
    with pytest.raises(msgspec.ValidationError, match=next(iter(change))):
        msgspec.convert(setting | change, StoreSettings)


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_the_users_proxy_is_used(monkeypatch, scheme):
    setting = stores.seaweedfs()
    with Proxy(setting["endpoint"]) as proxy:
        address = proxy.url.removeprefix("http://")
        monkeypatch.setattr(remote, "is_loopback", lambda host: False)
        monkeypatch.setenv("http_proxy", f"{scheme}me:p%40ss@{address}")
        monkeypatch.setenv("no_proxy", "")
        assert stores.connect(setting).space("alice").list_rows("log") == []
        (request,) = proxy.requests
        assert request.headers["proxy-authorization"] == f"Basic {b64encode(b'me:p@ss').decode()}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert stores.connect(setting).space("alice").list_rows("log") == []
        assert len(proxy.requests) == 1
