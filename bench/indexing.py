"""What scanning and indexing cost for each message: `python -m bench.indexing`, with $HASHPOST_CORPUS set."""

import os
import re
import sys
import tempfile
import time
from pathlib import Path

from twisted.internet import task

from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.mime.summary import summarise
from storage.replica.messages import prepare
from storage.replica.sql import scalar
from storage.search import index

_PASSWORD = "only for this measurement"
_SIZES = {
    "text": "SELECT sum(length(frame)) FROM search_text",
    "trigrams": "SELECT sum(length(block)) FROM search_trigram_data",
}


async def measure(reactor, folder, messages):
    started = time.process_time()
    for message in messages:
        summarise(message)
    print(f"scanning: {(time.process_time() - started) / len(messages) * 1000:.2f} ms a message")

    store = LocalStore(folder / "store.db")
    accounts = Accounts(reactor, folder, store)
    await accounts.create("alice", _PASSWORD)
    account = (await accounts.login("alice", _PASSWORD)).account
    inbox = account.mailbox("INBOX").id
    await account.write(lambda w: [w.append(inbox, prepare(message)) for message in messages])
    await account.flush()

    waiting, started = await account.read(lambda r: index.lag(r.db)), time.process_time()
    while await account.read(lambda r: index.lag(r.db)):
        await task.deferLater(reactor, 0.5)
    print(f"indexing: {(time.process_time() - started) / waiting * 1000:.2f} ms a message")
    for name, query in _SIZES.items():
        size = account.peek(lambda r, query=query: scalar(r.db, query))
        print(f"{name}: {size / sum(map(len, messages)):.2f} of the mail's size")
    await accounts.close()
    store.close()


def main():
    corpus = os.environ.get("HASHPOST_CORPUS") or sys.exit("set HASHPOST_CORPUS to the corpus's data folder")
    messages = [
        re.sub(rb"\r*\n", b"\r\n", path.read_bytes()) for path in sorted(Path(corpus).glob("*/*.txt"))
    ]
    with tempfile.TemporaryDirectory() as folder:
        task.react(measure, [Path(folder), messages])


if __name__ == "__main__":
    main()
