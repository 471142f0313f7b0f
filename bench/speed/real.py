"""The main case: mail of real size, beside both of Dovecot's formats."""

import os
import shutil
import statistics
import subprocess
import time

from bench.speed import actions, report
from bench.speed.race import medians, race
from bench.speed.servers import Rival, hashpost, settle
from tests.daemon import PASSWORD

_ALWAYS = "mail_fsync = always\n"
_FLAG_ROWS = (actions.FLAG_ALL, actions.FLAG_EACH)


def measure(messages, rounds):
    """Prints its tables, and returns a label and the times."""
    size, results = sum(map(len, messages)), []
    label = f"{len(messages):,} messages, {size / 1e6:.0f} MB"
    for number in range(rounds):
        with hashpost() as ours, Rival() as maildir, Rival(mdbox=True) as mdbox:
            times, catching_up = race([ours, maildir, mdbox], messages, swap=number % 2)
            results.append(times)
            peak, used = ours.peak(), [_disk(one) for one in (ours.data_dir, maildir.home, mdbox.home)]
    report.ratios(label, ["Hashpost", "Maildir", "mdbox"], medians(results))
    print(f"\nUpload and indexing went on for {catching_up:.1f} s after the last APPEND.", end=" ")
    print(f"Memory peaked at {peak:.0f} MB.")
    shares = dict(zip(("Hashpost, with its store", "Maildir", "mdbox"), used, strict=True))
    report.figures("Disk used", "Times the mail", shares, lambda value: f"{value / size:.2f}")
    _flags_when_durable(messages)
    _imports(messages, rounds)
    return label, medians(results)


def _disk(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*") if path.is_file())


def _flags_when_durable(messages):
    with (
        hashpost() as ours,
        Rival(settings=_ALWAYS) as maildir,
        Rival(settings=_ALWAYS, mdbox=True) as mdbox,
    ):
        times = race([ours, maildir, mdbox], messages, only=_FLAG_ROWS)[0]
        fsync = _one_fsync(ours.data_dir)
    report.ratios("With mail_fsync = always", ["Hashpost", "Maildir", "mdbox"], times)
    print(f"\nAn overwrite of one block with its fsync takes {report.duration(fsync)}.")


def _one_fsync(folder):
    times = []
    with open(folder / "probe", "wb", buffering=0) as file:
        for _ in range(200):
            began = time.perf_counter()
            os.pwrite(file.fileno(), bytes(4096), 0)
            os.fsync(file.fileno())
            times.append(time.perf_counter() - began)
    return statistics.median(times)


def _imports(messages, rounds):
    with Rival() as source:
        for name in ("cur", "new", "tmp"):
            (source.maildir / name).mkdir()
        for number, message in enumerate(messages):
            (source.maildir / "cur" / f"{1_700_000_000 + number}.{number}.bench:2,S").write_bytes(message)
        source.adopt()
        results = [
            [_our_import(source.maildir, len(messages))]
            + [_their_import(source.maildir, len(messages), mdbox) for mdbox in (False, True)]
            for _ in range(rounds)
        ]
    times = {"Import of a Maildir": [statistics.median(side) for side in zip(*results, strict=True)]}
    report.ratios(
        "Import", ["`hashpost import`, with its upload", "`doveadm import`: Maildir", "mdbox"], times
    )


def _our_import(maildir, count):
    with hashpost() as daemon:
        settle()
        began = time.perf_counter()
        result = daemon.json("import", "alice", str(maildir), password=PASSWORD)
        seconds = time.perf_counter() - began
    assert (result["imported"], result["uploaded"]) == (count, True), result
    return seconds


def _their_import(maildir, count, mdbox):
    with Rival(mdbox=mdbox) as server:
        command = [shutil.which("doveadm"), "-c", server.config, "import", "-u", server.user]
        settle()
        began = time.perf_counter()
        subprocess.run([*command, f"maildir:{maildir}:INDEX=MEMORY", "", "all"], check=True)
        seconds = time.perf_counter() - began
        with server.connect() as client:
            assert b"MESSAGES %d" % count in client.run("STATUS INBOX (MESSAGES)")
    return seconds
