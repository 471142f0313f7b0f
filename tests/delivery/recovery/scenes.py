"""What the tests of losses, moves and delays share."""

import shutil
import tempfile
from email.utils import parsedate_to_datetime
from pathlib import Path

from delivery.state import submitted
from delivery.transport.dropbox import DropBox
from tests.delivery.names.world import until

HOUR, DAY = 3600, 86400
ALICE, BOB = "alice@contact.hashpost.alt", "bob@contact.hashpost.alt"


async def strangers(world):
    return await world.user("alice"), await world.user("bob", "b.test")


async def friends(world):
    alice, bob = await strangers(world)
    await alice.meet(bob)
    return alice, bob


# A store's file is whole without these, and they come and go while its last requests end.
_PASSING = shutil.ignore_patterns("*.sqlite-wal", "*.sqlite-shm")


class Backup:
    """Of an office, or of a device with its store. Both are stopped for it, and left stopped by `restore`."""

    @classmethod
    async def of(cls, world, part):
        self, is_device = cls(), hasattr(part, "store_path")
        self._world, self._part = world, part
        await self._stop()
        self._copy = Path(tempfile.mkdtemp(dir=world.folder))
        shutil.copytree(part.folder, self._copy / "folder", ignore=_PASSING)
        self._store = part.store_path if is_device else None
        if self._store:
            shutil.copy(self._store, self._copy / "store")
        await part.start() if is_device else part.start()
        return self

    async def _stop(self):
        await self._part.stop()
        for device in self._world._devices:  # Their idle connections may have ended unnoticed.
            device.delivery.client.close()

    async def restore(self):
        await self._stop()
        shutil.rmtree(self._part.folder)
        shutil.copytree(self._copy / "folder", self._part.folder)
        if self._store:
            shutil.copy(self._copy / "store", self._store)
        return self._part


def waiting(world, device, domain=None):
    office = world.offices[domain or device.settings.home].office
    return DropBox.of(office.store, device.courier.address.box).items()


def tracked(device):
    return [one for entry in device.account.peek(submitted.load_all) for one in entry.waiting]


async def left(device):
    await until(lambda: all(one.left for one in tracked(device)), "the mail to leave")


def subjects(device):
    return [message["Subject"] for message in device.inbox()]


def is_fresh(world, message):
    return abs(parsedate_to_datetime(message["Date"]).timestamp() - world.now()) < 300


async def later(world, seconds, device):
    world.travel(seconds)
    await device.courier.exchange()


async def move(world, device, home):
    await device.stop()
    world.office(home)
    device.settings.home = home
    await (await device.start()).courier.publish()
