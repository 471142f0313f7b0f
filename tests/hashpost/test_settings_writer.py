import stat

import pytest

from hashpost.settings import load, writer

CHANGES = {
    "home": "example.org",
    "store": {"kind": "hosted", "domain": "example.org", "token": "a: #b\nnull"},
}


@pytest.mark.parametrize(
    "text",
    [
        b"poll: 9s",
        b"poll: 9s\r\nhome:\r\n",
        b"store:\n  kind: local\n  path:\npoll: 9s\n",
        b"home: >-\n  old.test\nstore: {kind: local,\n  path: x}\npoll: 9s\n",
        b'{"poll": "9s", "home": "old.test", "key_server": null}\n',
        b"  poll: 9s\n",
        b"---\npoll: 9s\n...\n",
        "poll: 9s".encode("utf-16"),
    ],
)
def test_any_file_that_loads_can_be_changed(tmp_path, text):
    (path := tmp_path / "config.yaml").write_bytes(text)
    writer.write(path, CHANGES)
    settings = load(path)
    assert (settings.poll, settings.home, settings.key_server) == (9, "example.org", None)
    assert settings.store.token == "a: #b\nnull" and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_comments_and_a_symbolic_link_stay(tmp_path):
    (real := tmp_path / "real.yaml").write_text(
        "# Mine\ncarddav:\n  listen:\n\n# About poll\npoll: 9s  # Slow\nhome_token: {env: TOKEN}\n"
    )
    (path := tmp_path / "config.yaml").symlink_to(real)
    assert writer.written(path) == {"poll", "home_token"}
    writer.write(path, {"carddav": {"listen": 1843}, "home": "example.org"})
    assert path.is_symlink() and real.read_text() == (
        "# Mine\ncarddav:\n  listen: 1843\n\n# About poll\npoll: 9s  # Slow\nhome_token: {env: TOKEN}\n"
        "home: example.org\n"
    )
