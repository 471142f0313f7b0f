import pytest

from hashpost.commands.configuring import with_files
from hashpost.settings import devicecode, load, writer
from storage.errors import Invalid, NewerFormat

SETTINGS = """
store: {kind: s3, bucket: mail, access_key_id: "0123", secret_access_key: {env: SECRET}, ca_file: ca.pem}
home: example.org
home_token: "null"
relay: {host: smtp.example.org, port: 465, ca_file: ca.pem}
confirm_clear: always
imap: {listen: 1144}
"""


def test_a_code_carries_the_shared_settings_with_their_secrets_and_files(tmp_path, monkeypatch):
    (tmp_path / "ca.pem").write_text("An authority")
    (tmp_path / "config.yaml").write_text(SETTINGS)
    monkeypatch.setenv("SECRET", "{env: HOME}")
    first = load(tmp_path / "config.yaml")
    code = devicecode.sealed(devicecode.Contents("alice", "key", devicecode.shared(first)), "pässword")

    there = tmp_path / "there"
    writer.write(there / "config.yaml", with_files(devicecode.opened(code, "pässword").settings, there, []))
    second = load(there / "config.yaml")
    assert (second.store.access_key_id, second.store.secret_access_key) == ("0123", "{env: HOME}")
    assert (second.home_token, second.relay.port, second.confirm_clear) == ("null", 465, "always")
    assert second.store.ca_file.parent == there and second.relay.ca_file.read_text() == "An authority"
    assert second.imap.listen.port == 1143

    for short in (code[:-8], code[:-1], code[:20]):
        with pytest.raises(Invalid, match=r"not whole|cut short"):
            devicecode.opened(short, "pässword")
    with pytest.raises(NewerFormat):
        devicecode.opened(code.replace("hashpost1", "hashpost2"), "pässword")
