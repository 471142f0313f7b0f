"""What every store must do, on the real thing."""

import random
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from storage.backends import bucket, hosted
from storage.backends.base import MAX_ROW
from storage.backends.local import LocalStore
from storage.errors import NotFound, TooLarge
from tests import stores
from tests.proxy import ProxiedStore
from tests.storage.backends.services import SERVICES

SECRET = "correct horse"
DEADLINE = 30


@pytest.fixture(params=["local", "seaweedfs", "garage", "garage_as_s3", "hosted", *SERVICES])
def device(request, tmp_path, monkeypatch):
    """Gives a space as a further device sees it."""
    if request.param == "local":
        open_store = partial(LocalStore, tmp_path / "store.sqlite")
    elif request.param == "hosted":
        monkeypatch.setattr(hosted, "LOGIN_KIB", 64)
        setting = {"kind": "hosted", "domain": "example.org"}
        open_store = partial(stores.connect, setting, {"example.org": stores.office().url})
    elif request.param in SERVICES:
        network = ProxiedStore(stores.seaweedfs())
        request.addfinalizer(network.down)
        network.inject(SERVICES[request.param]())
        open_store = partial(stores.connect, network.setting)
    else:
        open_store = partial(stores.connect, getattr(stores, request.param)())
    opened, enrolled, own = [], set(), secrets.token_hex(8)

    def connect(name="alice"):
        opened.append(open_store())
        space = opened[-1].space(own + name)
        (space.sign_in if name in enrolled else space.enrol)(SECRET)
        enrolled.add(name)
        return space

    yield connect
    for store in opened:
        store.close()


def wait_for_change(space, known, wake=None):
    wake = wake or threading.Event()
    while (keys := space.wait_rows("log", known, 0.1, wake)) == known:
        pass
    return keys


def test_blobs_are_written_read_in_ranges_and_replaced(device):
    space, other = device(), device()
    data = random.Random(1).randbytes(2_500_000)
    size = len(data)
    space.put_blob("blob/a:b", data)
    assert other.get_blob("blob/a:b") == data
    for start, length in [(0, 1), (65535, 2), (65536, 65536), (1, 1_200_000), (size - 1, 9), (7, 0)]:
        assert other.get_blob("blob/a:b", start, length) == data[start : start + length]
    assert other.get_blob("blob/a:b", size - 5) == data[-5:]
    assert other.get_blob("blob/a:b", size, 4) == b""
    assert other.get_blob("blob/a:b", size + 9) == b""

    space.put_blob("blob/a:b", b"short")
    assert other.get_blob("blob/a:b") == b"short"
    space.put_blob("blob/a:b", b"")
    assert other.get_blob("blob/a:b") == other.get_blob("blob/a:b", 0, 3) == b""
    assert other.list_blobs("") == {"blob/a:b": 0}


def test_blobs_are_listed_by_prefix_and_deleted(device, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE", 3)
    space = device()
    blobs = {f"blob/{n:02}": n for n in range(11)}
    others = {"blob_x": 1, "blobs/x": 2, "Blob/x": 3, "keys/password:00": 4}
    for name, size in (blobs | others).items():
        space.put_blob(name, bytes(size))
    assert space.list_blobs("") == blobs | others
    assert space.list_blobs("blob/") == blobs
    assert space.list_blobs("blob/1") == {"blob/10": 10}
    assert space.list_blobs("blob_") == {"blob_x": 1}
    assert space.list_blobs("keys/password:") == {"keys/password:00": 4}
    assert space.list_blobs("nothing/") == {}

    space.delete_blobs([])
    space.delete_blobs(["absent"])
    space.delete_blobs(["blob_x"])
    space.delete_blobs({*blobs, "absent"})
    assert sorted(space.list_blobs("")) == ["Blob/x", "blobs/x", "keys/password:00"]
    for arguments in [(), (0, 5), (3, 0)]:
        with pytest.raises(NotFound):
            space.get_blob("blob/03", *arguments)


def test_rows_are_replaced_deleted_and_written_again(device):
    space, other = device(), device()
    assert space.list_rows("log") == []
    assert space.get_rows("log", ["a"]) == space.get_rows("log", []) == {}
    space.put_rows("log", {})
    space.put_rows("log", {"b": b"2", "a:1": b"\xff", "B": b"", "a.1": b"\0"})
    assert other.list_rows("log") == ["B", "a.1", "a:1", "b"]
    other.put_rows("log", {"b": b"1"})
    assert space.get_rows("log", {"a:1", "b", "B", "absent"}) == {"a:1": b"\xff", "b": b"1", "B": b""}

    other.delete_rows("log", ["b", "absent", "a.1"])
    other.delete_rows("log", [])
    assert space.list_rows("log") == ["B", "a:1"]
    assert space.get_rows("log", ["b"]) == {}
    space.put_rows("log", {"b": b"0"})
    assert other.get_rows("log", ["b"]) == {"b": b"0"}


def test_more_rows_than_one_request_holds(device):
    space = device()
    rows = {f"{n:03}": b"%d" % n for n in range(105)}
    space.put_rows("log", rows)
    assert space.list_rows("log") == list(rows)
    assert space.get_rows("log", list(rows)) == rows
    space.delete_rows("log", list(rows)[1:])
    assert space.list_rows("log") == ["000"]


def test_the_size_of_a_row_is_limited(device):
    space = device()
    full = random.Random(2).randbytes(MAX_ROW)
    space.put_rows("log", {"full": full})
    with pytest.raises(TooLarge):
        space.put_rows("log", {"over": full + b"x"})
    assert space.get_rows("log", ["full", "over"]) == {"full": full}


def test_spaces_partitions_and_blobs_do_not_mix(device):
    space, neighbour = device("alice"), device("alice2")
    space.put_blob("log/blob", b"blob")
    space.put_rows("log", {"row": b"row"})
    space.put_rows("log2", {"other": b"other"})
    neighbour.delete_blobs(["log/blob"])
    neighbour.delete_rows("log", ["row"])
    assert (neighbour.list_blobs(""), neighbour.list_rows("log")) == ({}, [])
    assert (space.list_blobs(""), space.list_rows("log")) == ({"log/blob": 4}, ["row"])


def test_devices_write_at_once(device):
    spaces = [device(), device()]

    def write(n):
        spaces[n % 2].put_rows("log", {f"{n:02}": b"own", "shared": b"%d" % n})

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(12)))
    assert spaces[0].list_rows("log") == [*(f"{n:02}" for n in range(12)), "shared"]
    first, second = (space.get_rows("log", ["shared"]) for space in spaces)
    assert first == second
    assert int(first["shared"]) in range(12)


def test_a_wait_sees_each_change(device):
    space, other = device(), device()
    wake = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            for change, before, after in [
                (lambda: other.put_rows("log", {"a": b""}), [], ["a"]),
                (lambda: other.put_rows("log", {"b": b""}), ["a"], ["a", "b"]),
                (lambda: other.delete_rows("log", ["a"]), ["a", "b"], ["b"]),
            ]:
                waiting = pool.submit(wait_for_change, space, before, wake)
                with pytest.raises(TimeoutError):
                    waiting.result(0.2)
                change()
                assert waiting.result(DEADLINE) == after
        finally:
            wake.set()


def test_a_wait_does_not_miss_what_differed_before_it(device):
    space = device()
    space.put_rows("log", {"a": b""})
    assert wait_for_change(space, []) == ["a"]
    assert wait_for_change(space, []) == ["a"]
    assert wait_for_change(space, ["a", "withheld"]) == ["a"]


def test_wake_ends_a_wait_and_the_next_one_is_current(device):
    space, other = device(), device()
    wake = threading.Event()
    timer = threading.Timer(0.3, wake.set)
    timer.start()
    assert space.wait_rows("log", [], 3600, wake) is None
    timer.join()

    other.put_rows("log", {"a": b""})
    space.put_rows("log", {"b": b""})
    assert wait_for_change(space, ["b"]) == ["a", "b"]
