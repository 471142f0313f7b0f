"""A daemon that is killed in a burst may be upgraded before it starts again."""

import shutil
from pathlib import Path

from tests.storage.conftest import world  # noqa: F401
from tests.storage.simulation.device import mail
from tests.storage.test_bodyfiles import large


def test_the_journal_of_format_3_is_done_again(world):  # noqa: F811
    """The sample has two APPENDs and a STORE, under the simulation's keys."""
    shutil.copytree(Path(__file__).with_name("format-3-journal"), world.directory / "laptop")
    world.device("laptop")
    found = world.device("desktop").view()["INBOX"].values()
    assert sorted(found) == [(mail("one"), "\\Flagged"), (large("two", 60_000), "")]
