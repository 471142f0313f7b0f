import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from storage.backends.local import LocalStore
from storage.errors import Damaged, DiskFull, NewerFormat


@pytest.fixture
def store(tmp_path):
    with closing(LocalStore(tmp_path / "data" / "store.sqlite")) as store:
        yield store


def on_disk(store):
    return b"".join(file.read_bytes() for file in store.path.parent.iterdir())


def test_files_are_owner_only(store):
    store.space("a").put_blob("b", b"data")
    folder = store.path.parent
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}


def test_deleted_data_leaves_the_disk(store):
    space = store.space("a")
    space.put_blob("kept", b"kept")
    space.put_blob("b", b"old blob" * 200_000)
    space.put_rows("log", {"r": b"old row"})
    assert b"old blob" in on_disk(store)
    space.delete_blobs(["b"])
    space.delete_rows("log", ["r"])
    left = on_disk(store)
    assert b"old blob" not in left and b"old row" not in left
    assert len(left) < 200_000


def test_a_newer_or_foreign_file_is_left_untouched(store, tmp_path):
    store.close()
    with closing(sqlite3.connect(store.path)) as db:
        db.execute("PRAGMA user_version = 2")
    with closing(sqlite3.connect(tmp_path / "foreign")) as db:
        db.execute("CREATE TABLE notes (text)")
    (tmp_path / "text").write_text("not a database\n" * 100)
    for path, error in [
        (store.path, NewerFormat),
        (tmp_path / "foreign", Damaged),
        (tmp_path / "text", Damaged),
    ]:
        before = path.read_bytes()
        with pytest.raises(error):
            LocalStore(path)
        assert path.read_bytes() == before


def test_a_write_that_does_not_fit_changes_nothing(store):
    space = store.space("a")
    space.put_blob("b", b"before")
    with store.reading() as db:
        db.execute("PRAGMA max_page_count = 50")
    with pytest.raises(DiskFull):
        space.put_blob("b", bytes(1 << 20))
    assert space.get_blob("b") == b"before"


def test_a_write_in_this_process_ends_a_wait(store):
    wake = threading.Event()
    with ThreadPoolExecutor(1) as pool, closing(LocalStore(store.path)) as other:
        waiting = pool.submit(store.space("a").wait_rows, "log", [], 3600, wake)
        try:
            with pytest.raises(TimeoutError):
                waiting.result(0.2)
            other.space("a").put_rows("log", {"r": b""})
            assert waiting.result(30) == ["r"]
        finally:
            wake.set()


def test_processes_make_and_share_one_file(tmp_path):
    writer = (
        "import pathlib, sys; from storage.backends.local import LocalStore\n"
        "space = LocalStore(pathlib.Path(sys.argv[1])).space('a')\n"
        "for n in range(20):\n"
        "    space.put_rows('log', {f'{sys.argv[2]}{n}': b''})\n"
        "    space.delete_rows('log', [f'{sys.argv[2]}{n - 1}'])"
    )
    writers = [subprocess.Popen([sys.executable, "-c", writer, tmp_path / "s", name]) for name in "xyz"]
    assert [process.wait() for process in writers] == [0, 0, 0]
    with closing(LocalStore(tmp_path / "s")) as store:
        assert store.space("a").list_rows("log") == ["x19", "y19", "z19"]
