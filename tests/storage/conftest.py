import pytest

from tests.storage.simulation.device import Device
from tests.storage.simulation.memory import Link, Memory


class World:
    """Devices that share a store in memory and a clock, and sync only when told to."""

    def __init__(self, directory):
        self.directory, self.store, self.time, self.devices = directory, Memory(), 1_800_000_000.0, []

    def device(self, name, sync=True, **options):
        device = Device(self.directory / name, Link(self.store), lambda: self.time, **options)
        self.devices.append(device)
        if sync:
            device.sync()
        return device

    @staticmethod
    def sync(*devices):
        for device in devices * 2:
            device.sync()


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    yield world
    for device in world.devices:
        device.kill()
