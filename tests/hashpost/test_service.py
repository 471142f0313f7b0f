import plistlib
import subprocess
import sys
from pathlib import Path

import pytest

from tests import programs
from tests.daemon import Daemon


@pytest.fixture
def daemon(tmp_path):
    return Daemon(tmp_path / '50% of "my" $HOME')


def test_systemd_accepts_the_unit_and_reads_its_words_back(daemon, tmp_path):
    analyze = programs.require("systemd-analyze")
    path = Path(daemon.json("service", "install", "--kind", "systemd")["path"])
    assert path == daemon.folder / "user/.config/systemd/user/hashpost.service"

    def verify(**env):
        env = daemon.env | {"XDG_RUNTIME_DIR": str(tmp_path)} | env
        return subprocess.run([analyze, "--user", "verify", path], env=env, capture_output=True, text=True)

    result = verify()
    assert (result.returncode, result.stderr) == (0, "")
    understood = verify(SYSTEMD_LOG_LEVEL="debug").stdout
    assert "Type: notify" in understood
    assert "LimitCORE: 0" in understood
    assert r'50% of \"my\" \$\$HOME/config.yaml" serve' in understood  # $$ becomes $ when it starts.


def test_the_launchd_agent_starts_this_installation(daemon):
    path = Path(daemon.json("service", "install", "--kind", "launchd")["path"])
    agent = plistlib.loads(path.read_bytes())
    assert agent["ProgramArguments"][0] == sys.executable
    assert agent["ProgramArguments"][-3:] == ["--config", str(daemon.config), "serve"]
    assert (agent["RunAtLoad"], agent["HardResourceLimits"]) == (True, {"Core": 0})


def test_an_edited_definition_is_replaced_only_on_request(daemon):
    path = Path(daemon.json("service", "install")["path"])
    written = path.read_text()
    path.write_text("mine")
    assert "use --force" in daemon.refused("service", "install")
    assert daemon.run("service", "install", "--print").stdout == written
    assert path.read_text() == "mine"
    daemon.run("service", "install", "--force")
    assert path.read_text() == written
