import pytest

from hashpost.settings import load
from hashpost.settings.reader import BadSetting
from hashpost.settings.writer import add_setting


@pytest.mark.parametrize("text", [None, b"", b"# Mine", b"poll: 9s\r\n", b"imap:\n  listen: 1144"])
def test_a_setting_is_added_once_and_the_rest_stays(tmp_path, text):
    path = tmp_path / "new" / "config.yaml"
    if text is not None:
        path.parent.mkdir()
        path.write_bytes(text)
    assert add_setting(path, "confirm_clear", "replies") and not add_setting(path, "confirm_clear", "always")
    assert load(path).confirm_clear == "replies" and path.read_bytes().startswith(text or b"")


@pytest.mark.parametrize(
    "text", [b"{poll: 9s}\n", b"  poll: 9s\n", b"poll: 9s\n...\n", "poll: 9s".encode("utf-16")]
)
def test_a_file_that_a_line_would_spoil_is_left_alone(tmp_path, text):
    (path := tmp_path / "config.yaml").write_bytes(text)
    with pytest.raises(BadSetting, match="no line can be added"):
        add_setting(path, "confirm_clear", "replies")
    assert path.read_bytes() == text
