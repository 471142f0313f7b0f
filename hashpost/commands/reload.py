"""`hashpost reload`."""

import click
import msgspec

from hashpost import console
from hashpost.control.call import Reloaded
from hashpost.control.operation import Call, operation


@operation
async def reload_settings(call: Call, lock_accounts: bool = False) -> Reloaded | None:
    """None if no daemon runs."""
    return await call.daemon.reload(lock_accounts) if call.daemon else None


@click.command()
@click.option(
    "--lock", is_flag=True, help="Lock open accounts if a change needs it. Their clients log in again."
)
@console.options()
def reload(lock: bool) -> None:
    """Have the daemon read its settings file again, as on SIGHUP."""
    done = reload_settings.run(lock)
    if done is None:
        text = f"No daemon is running on {console.data_dir()}. The next one will take these settings."
        console.report({"daemon": False, "applied": [], "needs_restart": []}, text)
        return
    lines = [f"Now in force: {', '.join(done.applied)}."] if done.applied else []
    if done.needs_restart:
        lines.append(f"A restart is needed for: {', '.join(done.needs_restart)}.")
    console.report(
        {"daemon": True} | msgspec.structs.asdict(done),
        "\n".join(lines) or f"Nothing has changed in {done.file}.",
    )
