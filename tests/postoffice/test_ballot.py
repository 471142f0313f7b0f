"""Writers are run one store call at a time, in seeded random orders, and some die on the way."""

import random
import threading

import pytest

from postoffice import ballot
from storage.backends.local import LocalStore


class Died(Exception):
    pass


class Turns:
    """Rows in memory. Each call waits until the test gives that writer its turn."""

    def __init__(self, rows, lives):
        self.rows, self.lives = rows, lives
        self.go, self.paused = threading.Semaphore(0), threading.Semaphore(0)
        self.result, self.done = None, False

    def turn(self):
        self.paused.release()
        self.go.acquire()
        self.lives -= 1
        if self.lives < 0:
            raise Died

    def put_rows(self, partition, rows):
        self.turn()
        self.rows.update({(partition, key): value for key, value in rows.items()})

    def get_rows(self, partition, keys):
        self.turn()
        return {key: self.rows[partition, key] for key in keys if (partition, key) in self.rows}

    def list_rows(self, partition):
        self.turn()
        return sorted(key for each, key in self.rows if each == partition)

    def delete_rows(self, partition, keys):
        for key in keys:
            self.turn()
            self.rows.pop((partition, key), None)

    def propose(self, value):
        try:
            self.result = ballot.decide(self, "p", "k", value)
        except Died:
            pass
        finally:
            self.done = True
            self.paused.release()


@pytest.mark.parametrize("deaths", [False, True])
def test_every_order_of_steps_gives_one_winner(monkeypatch, deaths):
    monkeypatch.setattr(ballot.time, "sleep", lambda seconds: None)
    winners = set()
    for seed in range(150):
        chance, rows = random.Random(seed), {}
        writers = [Turns(rows, chance.randrange(12) if deaths and n else 10**6) for n in range(3)]
        for number, writer in enumerate(writers):
            threading.Thread(target=writer.propose, args=(bytes([number]),), daemon=True).start()
            writer.paused.acquire()
        while running := [writer for writer in writers if not writer.done]:
            writer = chance.choice(running)
            for _ in range(chance.choice([1, 1, 2, 5])):
                if not writer.done:
                    writer.go.release()
                    writer.paused.acquire()
        assert writers[0].result == rows["p", "k"], seed
        assert {writer.result for writer in writers} - {None} == {rows["p", "k"]}, seed
        winners.add(rows["p", "k"])
    assert len(winners) == 3


def test_a_decided_row_never_changes(tmp_path):
    store = LocalStore(tmp_path / "store.db")
    backend = store.space("test")
    assert ballot.decide(backend, "p", "k", b"first") == b"first"
    assert ballot.decide(backend, "p", "k", b"second") == b"first"
    assert backend.get_rows("p", ["k"]) == {"k": b"first"}
    store.close()
