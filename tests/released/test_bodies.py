"""A replica of the first release, which kept every body in the database."""

import shutil
from contextlib import closing

import pytest

from storage.backends.local import LocalStore
from storage.names import space_of
from storage.replica import bodies, upkeep
from storage.replica.replica import Replica
from storage.unlock import from_store
from tests.daemon import PASSWORD, Daemon, append
from tests.released import program
from tests.storage.test_bodyfiles import large


def listed(daemon):
    with daemon.imap("alice") as imap:
        imap.select("INBOX")
        fetched = imap.uid("FETCH", "1:*", "(BODY.PEEK[])")[1]
        return imap.response("UIDVALIDITY")[1], [part for part in fetched if isinstance(part, tuple)]


def test_large_bodies_move_out_in_steps_and_keep_their_uids(tmp_path, monkeypatch):
    daemon, space = Daemon(tmp_path, program=program.released()), space_of("alice")
    daemon.create("alice")
    with daemon:
        with daemon.imap("alice") as imap:
            for number, size in enumerate([900_000, 100, 100_000, 3_000_000, 20_000, 400_000]):
                append(imap, "INBOX", large(f"number {number}", size))
        before = listed(daemon)
    folder = daemon.data_dir / "accounts" / space
    size = (folder / "replica.db").stat().st_size
    with closing(LocalStore(daemon.data_dir / "store.sqlite")) as store:
        key = from_store(store.space(space), space, "password", PASSWORD).keys.subkey("replica")
    monkeypatch.setattr(upkeep, "_BYTES_A_STEP", 1)
    with closing(Replica(folder, key)) as replica:
        with monkeypatch.context() as patch:
            patch.setattr(
                shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=size)
            )
            assert not replica.upkeep.step(None)
        assert replica.upkeep.step(None)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(bodies, "put", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
            replica.upkeep.step(None)
        assert len(replica.query(bodies.in_files)) == 1
    with daemon:  # The first release must not take a body that has moved for an empty one.
        refusal = daemon.run("sync", "alice", password=PASSWORD, check=False)
        assert refusal.returncode and "newer" in refusal.stderr
    daemon.use(None)
    with daemon:
        assert listed(daemon) == before
        daemon.run("sync", "alice", password=PASSWORD)
        assert listed(daemon) == before
        daemon.run("verify", "alice", password=PASSWORD)
    assert len(list((folder / "bodies").iterdir())) == 4
    assert sum(path.stat().st_size for path in folder.rglob("*")) < size * 1.05

    # The way back.
    shutil.rmtree(daemon.data_dir / "accounts")
    daemon.use(program.released())
    with daemon:
        assert listed(daemon)[1] == before[1]
