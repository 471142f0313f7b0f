"""Changes of many flags at once, and the columns in memory that must follow them."""

import random

import pytest

from imapproxy.state.view import View
from storage.errors import ReplicaDamaged
from storage.replica import columns, derived, folding, lineage, masks, messages, sweeps
from tests.storage.simulation.device import mail, sweep
from tests.storage.test_repair import harm

FLAGS = ["\\Seen", "\\Deleted", "\\Flagged", "Work"]


def listed(index):
    return list(zip(index.uids, index.modseqs, (index.texts[c].decode() for c in index.codes), strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_is_the_same_as_a_change_of_each_row(world, monkeypatch, seed):
    """Two mailboxes get the same deeds, and indexes of any age catch up with the one that is swept."""
    monkeypatch.setattr(folding, "LARGE", 4)
    monkeypatch.setattr(columns, "_PAGE", 3)
    chance, device = random.Random(seed), world.device("laptop")
    swept, plain = device.do("create", "Swept"), device.do("create", "Plain")
    indexes = []
    for step in range(150):
        uids = [uid for uid in sorted(device.uids("Swept")) if chance.random() < 0.6]
        deed = chance.choice(["append"] * 3 + ["sweep"] * 4 + ["flag", "expunge", "fold", "fold", "finish"])
        change = chance.sample(FLAGS, chance.randrange(3)), chance.sample(FLAGS, 1), chance.random() < 0.2
        with device.replica.writing(durable=False) as writer:
            for box in (swept, plain):
                if deed == "append":
                    writer.append(box, messages.prepare(mail(step)), change[0])
                elif deed == "expunge":
                    writer.expunge(box, uids[:2])
                elif deed == "sweep" and box == swept:
                    sweep(writer, box, uids, *change)
                elif deed in ("sweep", "flag"):
                    writer.set_flags(box, uids, *change)
            for one in sweeps.pending(writer.db, swept)[-1:] if deed == "fold" else ():
                writer.index.fold_some(swept, one.modseq, 3)
        if deed == "finish":
            folding.run(device.replica)
        with device.replica.reading() as reader:
            expected = [(row.uid, row.modseq, row.flags) for row in reader.rows(plain)]
            assert [(row.uid, row.modseq, row.flags) for row in reader.rows(swept)] == expected
            one, other = reader.mailbox(swept), reader.mailbox(plain)
            assert (one.modseq, one.unseen, one.deleted) == (other.modseq, other.unseen, other.deleted)
            indexes.append(columns.load(reader.db, swept))
            assert listed(indexes[-1]) == expected
            old = chance.choice(indexes[-12:])
            index = old.copy()
            index.catch_up(reader.db, news := columns.News())
            changed = [index.uids[at] for at in masks.positions(masks.less(news.changed, news.vanished))]
            assert changed == [uid for uid, modseq, _ in expected if modseq > old.modseq and uid in old.uids]
            index.remove(news.vanished)
            assert listed(index) == expected
    assert device.replica.query(derived.modseq, swept, derived.COLUMNS)
    world.sync(device, desktop := world.device("desktop"))
    assert device.query("SELECT key FROM meta WHERE key LIKE 'sweep%'") == []
    assert desktop.view() == device.view()


def test_more_sets_of_flags_than_a_byte_can_number(world, monkeypatch):
    monkeypatch.setattr(folding, "LARGE", 4)
    device = world.device("laptop")
    inbox = device.mailboxes()["INBOX"]
    with device.replica.writing() as writer:
        for number in range(200):
            writer.append(inbox, messages.prepare(mail(number)), [f"k{number}"])
    folding.run(device.replica)
    with device.replica.writing() as writer:
        sweep(writer, inbox, list(range(2, 201)), ["\\Seen"])
    folding.run(device.replica)
    index = device.replica.query(columns.load, inbox)
    assert [flags for *_, flags in listed(index)] == ["k0", *(f"\\Seen k{n}" for n in range(1, 200))]
    assert (index.first_unseen(), list(masks.positions(index.having("K7")(range(200))))) == (0, [7])
    device.do("expunge", inbox, range(3, 201))
    folding.run(device.replica)
    assert device.query("SELECT name FROM derived") == []


@pytest.mark.parametrize("table", [None, "ledger", "meta", "sweep", "entry", "entry_by_id", "derived"])
def test_a_sweep_outlasts_a_crash_and_a_bad_page(world, table):
    laptop, desktop = world.device("laptop"), world.device("desktop")
    for label in "abc":
        laptop.append("INBOX", label)
    world.sync(laptop, desktop)
    with laptop.replica.writing() as writer:
        sweep(writer, laptop.mailboxes()["INBOX"], [1, 3], ["Urgent"])
        assert lineage.backlog(writer) == 1
    harm(laptop, table) if table else laptop.kill()
    laptop.start()
    laptop.replica.mending(laptop.replica.check)
    laptop.engine.mend()
    world.sync(laptop, desktop)
    for device in (laptop, desktop):
        assert sorted(device.view()["INBOX"].values()) == [
            (mail(label), flags) for label, flags in zip("abc", ["Urgent", "", "Urgent"], strict=True)
        ]


def test_a_client_hears_of_a_sweep_though_the_first_try_to_read_it_fails(world, monkeypatch):
    def fail(*_):
        raise ReplicaDamaged

    device = world.device("laptop")
    inbox = device.mailboxes()["INBOX"]
    device.append("INBOX", "one")
    view = View(device.replica.query(columns.load, inbox), readonly=False)
    view.admit(None, track_recent=False)
    with device.replica.writing() as writer:
        sweep(writer, inbox, [1], ["Urgent"])
    with device.replica.reading() as reader:
        with monkeypatch.context() as patch, pytest.raises(ReplicaDamaged):
            patch.setattr(columns, "_page", fail)
            view.read_news(reader)
        view.read_news(reader)
    assert (view.changed, view.flags([0])) == (b"\1", [b"Urgent"])
