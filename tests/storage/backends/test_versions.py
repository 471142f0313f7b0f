"""A bucket that keeps versions must not keep a removed slot of the key box."""

import pytest

from storage import keybox
from storage.backends import bucket
from storage.errors import Unavailable
from tests import stores
from tests.daemon import PASSWORD, Daemon
from tests.proxy import ProxiedStore, Reply
from tests.released import program
from tests.storage.backends.services import edited, query, refusal

KEYS = keybox.PARTITION


@pytest.fixture
def network():
    with ProxiedStore(stores.versioned()) as proxied:
        yield proxied


@pytest.fixture
def space(network):
    return stores.connect(network.setting).space("alice")


def listing(network):
    """As the bucket's owner sees it, past any fault."""
    setting = stores.versioned()
    return stores.console(setting).list_object_versions(
        Bucket=setting["bucket"], Prefix=network.setting["prefix"]
    )


def kept(network, kind="Versions", partition=KEYS):
    keys = (version["Key"].partition(f"/rows/{partition}/")[2] for version in listing(network).get(kind, ()))
    return sorted(filter(None, keys))


def may_not(parameter):
    denied = refusal(403, "AccessDenied")
    return lambda request, forward: denied if parameter in query(request) else forward(request)


def pretends(request, forward):
    return Reply(204, {}, b"") if "versionId" in query(request) else forward(request)


def names_no_ids(request, forward):
    reply = forward(request)
    return edited(reply, rb"VersionId>", b"Generation>") if "versions" in query(request) else reply


def test_a_deleted_slot_goes_with_all_its_versions_and_nothing_else_does(network, space, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE", 2)
    for value in (b"1", b"2", b"3"):
        space.put_rows(KEYS, {"password:a": value, "password:ab": value})
        space.put_rows("log", {"password:a": value})
    space.delete_rows(KEYS, ["password:a", "password:absent"])
    space.delete_rows("log", ["password:a"])
    space.purge_rows(KEYS, ["password:ab"])
    assert (kept(network), kept(network, "DeleteMarkers")) == (["password:ab"] * 3, [])
    assert kept(network, partition="log") == ["password:a"] * 3
    assert space.get_rows(KEYS, ["password:a", "password:ab"]) == {"password:ab": b"3"}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (may_not("versions"), "list versions"),
        (may_not("versionId"), "delete versions"),
        (pretends, "delete versions"),
        (names_no_ids, "delete versions"),
    ],
)
def test_versions_that_stay_are_reported_and_stay_hidden(network, space, fault, cause):
    space.put_rows(KEYS, {"password:a": b"slot", "salt": b""})
    network.inject(fault)
    space.delete_rows(KEYS, ["password:a"])
    with pytest.raises(Unavailable, match=cause):
        space.purge_rows(KEYS, ["password:a"])
    assert (space.list_rows(KEYS), kept(network)) == (["salt"], ["password:a", "salt"])
    network.inject(None)
    space.purge_rows(KEYS, ["password:a"])
    assert kept(network) == ["salt"]


def test_a_deletion_shows_versions_where_no_other_row_does(network, space):
    hidden = refusal(404, "NoSuchKey")._replace(headers={"x-amz-delete-marker": "true"})  # As Amazon does.
    denied = may_not("versions")
    network.inject(lambda request, forward: denied(request, forward) if query(request) else hidden)
    with pytest.raises(Unavailable, match="list versions"):
        space.purge_rows(KEYS, ["password:a"])


@pytest.mark.parametrize("kind", ["seaweedfs", "garage_as_s3"])
@pytest.mark.parametrize(
    "reply", [None, refusal(403, "AccessDenied"), Reply(501, {}, b""), Reply(200, {}, b"")]
)
def test_a_bucket_without_versions_raises_no_alarm(kind, reply):
    with ProxiedStore(getattr(stores, kind)()) as network:
        network.inject(lambda request, forward: ("versions" in query(request) and reply) or forward(request))
        space = stores.connect(network.setting).space("alice")
        space.put_rows(KEYS, {"password:a": b"slot", "password:b": b"slot"})
        space.delete_rows(KEYS, ["password:a"])
        space.purge_rows(KEYS, ["password:a", "password:b"])
        assert space.list_rows(KEYS) == ["password:b"]


def slots(network):
    return [name.partition(":")[0] for name in kept(network) if ":" in name]


def warnings(daemon):
    (account,) = daemon.json("status")["accounts"]
    return [problem["remedy"] for problem in account["problems"]]


def test_the_user_is_warned_until_either_remedy_is_followed(tmp_path, network):
    daemon = Daemon(tmp_path, store=network.setting)
    code = daemon.create("alice")["recovery_code"]
    network.inject(may_not("versionId"))
    assert "may still open" in daemon.run("account", "passwd", "alice", password=[PASSWORD, "2nd"]).stderr
    assert "may still open" in daemon.run("account", "recover", "alice", password=[code, "3rd"]).stderr
    (remedy,) = warnings(daemon)
    assert "s3:DeleteObjectVersion" in remedy and "`hashpost sync alice`" in remedy
    assert slots(network) == ["password"] * 3 + ["recovery"] * 2

    network.inject(None)  # The key is given the right.
    assert "may still open" not in daemon.run("sync", "alice", password="3rd").stdout
    assert (warnings(daemon), slots(network)) == ([], ["password", "recovery"])

    network.inject(may_not("versions"))
    assert "may still open" in daemon.run("account", "new-code", "alice", password="3rd").stderr
    assert "may still open" in daemon.run("sync", "alice", password="3rd").stdout
    (remedy,) = warnings(daemon)
    network.inject(may_not("versionId"))  # The key may list, and the user deletes.
    found, s3 = listing(network), stores.console(stores.versioned())
    folder = next(word for word in remedy.split() if word.endswith("/"))
    deleted = {marker["Key"] for marker in found["DeleteMarkers"] if folder in marker["Key"]}
    for version in found["Versions"] + found["DeleteMarkers"]:
        if version["Key"] in deleted:
            s3.delete_object(Bucket=found["Name"], Key=version["Key"], VersionId=version["VersionId"])
    daemon.run("sync", "alice", password="3rd")
    assert (warnings(daemon), slots(network)) == ([], ["password", "recovery"])
    Daemon(tmp_path / "new", store=network.setting).run("sync", "alice", password="3rd")


def test_slots_that_the_first_release_removed_are_purged(tmp_path, network):
    daemon = Daemon(tmp_path, program=program.released(), store=network.setting)
    daemon.create("alice")
    daemon.run("account", "passwd", "alice", password=[PASSWORD, "2nd"])
    assert slots(network) == ["password", "password", "recovery"]
    daemon.use(None)
    daemon.run("sync", "alice", password="2nd")
    assert slots(network) == ["password", "recovery"]
