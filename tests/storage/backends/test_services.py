"""S3 services that differ from Amazon's. The contract runs on those of `services.py` too."""

import time

import pytest

from storage.backends import remote
from storage.errors import Unavailable
from tests import stores
from tests.daemon import PASSWORD, Daemon, append, wait_until
from tests.e2e.devices import message, status
from tests.proxy import ProxiedStore, Reply
from tests.storage.backends.services import google, query, refusal


@pytest.fixture
def network():
    with ProxiedStore(stores.seaweedfs()) as proxied:
        yield proxied


@pytest.fixture
def space(network):
    space = stores.connect(network.setting).space("alice")
    for name in "abcde":
        space.put_blob(name, b"0123456789")
    return space


def instead(reply, when):
    return lambda request, forward: reply if when(request) else forward(request)


def is_batch(request):
    return "delete" in query(request)


@pytest.mark.parametrize(
    "reply",
    [
        refusal(400, "InvalidArgument"),
        refusal(400, "NotImplemented"),
        refusal(400, "MalformedXML"),
        refusal(403, "AccessDenied"),
        refusal(404, "NoSuchKey"),
        Reply(405, {}, b""),
        Reply(501, {}, b""),
    ],
)
def test_a_refused_batch_deletion_is_not_tried_again(network, space, reply):
    network.inject(instead(reply, is_batch))
    space.delete_blobs(["a", "b"])
    space.delete_blobs(["c", "d"])
    assert list(space.list_blobs("")) == ["e"]
    assert sum(map(is_batch, network.requests)) == 1


@pytest.mark.parametrize("key", ["{prefix}/alice/blobs/a", "spelt-otherwise"])
def test_what_a_batch_left_is_deleted_singly(network, space, key):
    key = key.format(**network.setting)
    failure = f"<DeleteResult><Error><Key>{key}</Key><Code>InternalError</Code></Error></DeleteResult>"
    network.inject(instead(Reply(200, {}, failure.encode()), is_batch))
    space.delete_blobs(["a", "b"])
    assert "a" not in space.list_blobs("")


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (refusal(403, "AccessDenied"), "denied access"),
        (refusal(404, "NoSuchBucket"), "no such bucket"),
        (Reply(404, {}, b"<html>Log in to our network</html>"), "404"),
    ],
)
def test_a_deletion_that_fails_is_no_success(network, space, reply, cause):
    network.inject(lambda request, forward: reply)
    for names in (["a"], ["a", "b"]):
        with pytest.raises(Unavailable, match=cause):
            space.delete_blobs(names)
    network.inject(None)
    space.delete_blobs(["a", "b"])
    assert is_batch(network.requests[-1])


def test_one_write_a_second_to_a_name(network, space):
    last = time.monotonic()
    network.inject(instead(refusal(429, "TooManyRequests"), lambda request: time.monotonic() < last + 1))
    space.put_blob("a", b"again")
    assert space.get_blob("a") == b"again"


def test_an_upload_that_is_spoilt_on_the_way_is_repeated(network, space, monkeypatch):
    monkeypatch.setattr(remote, "BACKOFF_SECONDS", (0,))

    def spoil_once(request, forward):
        network.inject(None)
        return forward(request._replace(body=b"nEw"))

    network.inject(spoil_once)
    space.put_blob("a", b"new")
    assert space.get_blob("a") == b"new"


def test_ranges_other_than_the_one_asked_for(network, space):
    def sends(body, **headers):
        network.inject(lambda request, forward: Reply(206, headers, body))
        return space.get_blob("a", 3, 4)

    assert sends(b"3456") == b"3456"
    assert sends(b"23456789", **{"content-range": "bytes 2-9/10"}) == b"3456"
    with pytest.raises(Unavailable, match="another part"):
        sends(b"4567", **{"content-range": "bytes 4-7/10"})


def test_an_empty_page_is_not_the_end_of_a_listing(network, space):
    more = b"<R><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></R>"
    last = "<R><IsTruncated>false</IsTruncated><Contents><Key>{prefix}/alice/blobs/z</Key></Contents></R>"
    last = last.format(**network.setting).encode()
    network.inject(
        lambda request, _: Reply(200, {}, last if "continuation-token" in query(request) else more)
    )
    assert list(space.list_blobs("")) == ["z"]


def test_an_endpoint_that_includes_the_bucket_is_no_empty_store(network, space):
    network.inject(lambda request, forward: refusal(404, "NoSuchKey"))
    with pytest.raises(Unavailable, match="must not include the bucket"):
        space.list_rows("log")


def test_sync_goes_on_after_an_interrupted_upload_to_google(tmp_path, network):
    service, mail = google(), [message(n, 2000) for n in range(2)]

    def loses_uploads(request, forward):
        return None if request.method == "PUT" and "/blobs/" in request.target else service(request, forward)

    network.inject(service)
    with Daemon(tmp_path / "laptop", store=network.setting, poll=0.2) as laptop:
        laptop.create("alice")
        network.inject(loses_uploads)
        with laptop.imap("alice") as imap:
            append(imap, "INBOX", mail[0])
            wait_until(lambda: status(laptop)["last_error"], "the upload to fail")
        laptop.kill()
        network.inject(service)
        with laptop.start().imap("alice") as imap:
            append(imap, "INBOX", mail[1])
        laptop.run("sync", "alice", password=PASSWORD)
        assert laptop.run("status", "--check").returncode == 0
    assert any(request.method == "DELETE" for request in network.requests)
    with Daemon(tmp_path / "phone", store=network.setting) as phone:
        phone.run("sync", "alice", password=PASSWORD)
        assert phone.messages("alice") == mail
