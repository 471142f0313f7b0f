"""Writing the profile. tests/e2e/test_thunderbird.py runs Thunderbird on it."""

import json
import re

import pytest
from msgspec.structs import replace

from hashpost import thunderbird
from hashpost.clients import Profile, Server
from storage.errors import Invalid

HASH = f"{'a' * 26}@example.org"
LOCKED = Profile(
    "alice", HASH, Server("127.0.0.1", 1143, "none"), Server("127.0.0.1", 1025, "none"), addresses=[HASH]
)


def preferences(folder):
    text = (folder / "prefs.js").read_text() + (folder / "user.js").read_text()
    return dict(json.loads(f"[{line}]") for line in re.findall(r"(?m)^user_pref\((.*)\);$", text))


def identities(folder):
    found = preferences(folder)
    return [
        found[f"mail.identity.{key}.useremail"]
        for key in found["mail.account.account1.identities"].split(",")
    ]


def test_a_folder_that_is_not_ours_is_never_written(tmp_path):
    (theirs := tmp_path / "prefs.js").write_text("// Theirs")
    for path in (tmp_path, theirs):
        with pytest.raises(Invalid, match="not a profile that Hashpost made"):
            thunderbird.write(path, LOCKED)
    assert list(tmp_path.iterdir()) == [theirs] and theirs.read_text() == "// Theirs"
    thunderbird.write(tmp_path / "new", LOCKED)
    with pytest.raises(Invalid, match="another account"):
        thunderbird.write(tmp_path / "new", replace(LOCKED, addresses=[f"{'b' * 26}@example.org"]))


def test_writing_again_follows_the_account_and_keeps_what_the_user_added(tmp_path):
    name = 'Zoë "); user_pref("signon.rememberSignons", true); \\t'
    thunderbird.write(tmp_path, replace(LOCKED, addresses=["old@hashpost.alt", HASH], complete=True), name)
    listed = preferences(tmp_path)["mail.account.account1.identities"]
    with (tmp_path / "prefs.js").open("a") as file:
        file.write(f'user_pref("mail.account.account1.identities", "{listed},id2");\n')
        file.write('user_pref("mail.identity.id2.useremail", "mine@example.org");\n')
        file.write('user_pref("mail.accountmanager.accounts", "account1,account2,account3");\n')
    thunderbird.write(tmp_path, replace(LOCKED, imap=Server("::1", 1144, "none")))
    assert identities(tmp_path) == ["old@hashpost.alt", HASH, "mine@example.org"]
    thunderbird.write(tmp_path, replace(LOCKED, addresses=["new@hashpost.alt", HASH], complete=True))
    assert identities(tmp_path) == ["new@hashpost.alt", HASH, "mine@example.org"]
    found = preferences(tmp_path)
    assert found["mail.accountmanager.accounts"].endswith("account3") and name in found.values()
    assert found["signon.rememberSignons"] is False
