"""`hashpost device`."""

import time

import click
import msgspec

from hashpost import console
from hashpost.commands import joining
from hashpost.control.operation import Call, operation
from hashpost.units import format_duration
from storage.replica.levels import LEVEL


class Device(msgspec.Struct):
    id: str
    name: str
    active: int
    this: bool
    incomplete: bool
    level: int = 1  # The format level that it reads.


@operation
async def list_devices(call: Call, name: str, password: str) -> list[Device]:
    devices = await (await call.open(name, password)).devices()
    return msgspec.convert(devices, list[Device], from_attributes=True)


@operation
async def forget_device(call: Call, name: str, password: str, device: str) -> None:
    await (await call.open(name, password)).forget_device(device)


@click.group()
def device() -> None:
    """Add, see and forget the devices that share an account."""


device.add_command(joining.invite)
device.add_command(joining.join)


@device.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """List the devices that have logged in."""
    devices = list_devices.run(account, console.password(account))
    rows = [
        (
            each.id,
            each.name,
            "this device" if each.this else f"{format_duration(time.time() - each.active)} ago",
        )
        for each in devices
    ]
    warnings = [
        f"Some changes of {each.id} are missing from the store. Forgetting it gives them up."
        for each in devices
        if each.incomplete
    ]
    warnings += [
        f"{each.name} ({each.id}) has an older Hashpost; some features wait until it is upgraded."
        for each in devices
        if each.active and each.level < LEVEL
    ]
    console.report(devices, "\n".join([console.table([("ID", "NAME", "LAST SEEN"), *rows]), *warnings]))


@device.command()
@click.argument("account")
@click.argument("device_id", metavar="ID")
@console.options(password=True)
def forget(account: str, device_id: str) -> None:
    """Stop keeping expunged mail for a device that is gone.

    This does not lock the device out: if it logs in again, it joins again.
    """
    forget_device.run(account, console.password(account), device_id)
    console.report({"forgotten": device_id}, f"Forgot device {device_id}.")
