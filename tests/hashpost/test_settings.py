import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hashpost.settings import Settings, load, load_data_dir
from hashpost.settings.listen import Listen
from hashpost.settings.reader import BadSetting
from hashpost.units import parse_duration, parse_size

S3 = "store:\n  kind: s3\n  bucket: mail\n  access_key_id: 0123\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path)

    return read


def test_no_file_is_needed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    found = load(None)
    assert found.listeners() == {
        "imap.listen": Listen("127.0.0.1:1143"),
        "smtp.listen": Listen("127.0.0.1:1025"),
    }
    assert found.data_dir.is_relative_to(tmp_path)
    assert (found.lock_after, found.home, found.post_office.registration) == (300, None, "token")


def test_a_named_file_must_exist(tmp_path):
    with pytest.raises(BadSetting, match=r"cannot read .*absent\.yaml: No such file"):
        load(tmp_path / "absent.yaml")


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "imap:\n  # listen: 1\nstore:\n"])
def test_an_empty_file_or_section_keeps_the_defaults(read, text):
    assert read(text) == Settings()


def test_the_documented_forms(read):
    found = read(
        "data_dir: ~/.local/share/hashpost\n"
        'imap: {listen: "127.0.0.1:2143"}\n'
        "smtp: {listen: 2025}\n"
        "store: {kind: local}\n"
        "home: Example.org\n"
        'peers: {example.org: "http://127.0.0.1:8440"}\n'
        'post_office: {domain: example.org, listen: "127.0.0.1:8440", registration: open}\n'
    )
    assert found.data_dir == Path.home() / ".local/share/hashpost"
    assert [str(address) for address in found.listeners().values()] == ["127.0.0.1:2143", "127.0.0.1:2025"]
    assert found.delivery().home == found.delivery().key_server == "example.org"
    assert found.peers == {"example.org": "http://127.0.0.1:8440"}
    assert found.post_office.registration == "open"


def test_a_hosted_store_is_home_unless_another_is_named(read):
    hosted = "store: {kind: hosted, domain: example.org, token: abc}\n"
    same, other = read(hosted).delivery(), read(hosted + "home: example.net").delivery()
    assert (same.home, same.home_token, same.shared_store) == ("example.org", "abc", False)
    assert (other.home, other.home_token) == ("example.net", None)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_from_windows_reads_the_same(read, tmp_path, encoding, mark, newline):
    text = mark + "data_dir: Données\nimap:\n  listen: '[::1]:2143'\n".replace("\n", newline)
    found = read(text.encode(encoding))
    assert (found.data_dir, str(found.imap.listen)) == (tmp_path / "Données", "[::1]:2143")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("imap:\n  lisen: 1143", ", line 2: imap.lisen is not a setting; did you mean listen?"),
        ("Data-Dir: x", ", line 1: Data-Dir is not a setting; did you mean data_dir?"),
        ("imap: {zzz: 1}", ", line 1: imap.zzz is not a setting; the choices are listen, listen_tls"),
        ("store: {kind: garag}", ", line 1: store.kind has an unknown value; did you mean garage?"),
        ("store: {bucket: b}", ", line 1: store.kind is missing; the choices are local, s3, garage, hosted"),
        (S3, ", line 2: store.secret_access_key is missing"),
        ("imap: 1143", ", line 1: imap must hold settings written as `name: value`"),
        ("imap: {listen: [1, 2]}", ", line 1: imap.listen must be text"),
        ("imap: {listen: '127.0.0.1:99999'}", ", line 1: imap.listen must be an IP address and a port"),
        ("lock_after: soon", ", line 1: lock_after must be a duration"),
        ("lock_after: -5", ", line 1: lock_after must be a duration"),
        ("poll: 0", ", line 1: poll must be more than 0"),
        ("cache_size: 1,5 GB", ", line 1: cache_size must be a size"),
        ("relay: {host: a.example, port: many}", ", line 1: relay.port must be a whole number"),
        ("post_office: {behind_proxy: maybe}", ", line 1: post_office.behind_proxy must be true or false"),
        ("home: a.org\nhome: b.org", ", line 2: home is set twice"),
        ("home: not a domain", ": home: "),
        ("lmtp: {listen: '0.0.0.0:1024'}", ", line 1: lmtp: listen must be a loopback address"),
        ("smtp: {listen: 1143}", ": smtp.listen and imap.listen are both 127.0.0.1:1143"),
        ("imap:\n\tlisten: 1", ", line 2: not valid YAML: a tab is not allowed"),
        ("imap:\n  listen:\xa01143", ", line 2: has a no-break space"),
        ("- imap", ", line 1: the file must hold settings"),
        ("a: " + "[" * 5000, ": is nested too deeply"),
        ("\n# café".encode("cp1252"), ", line 2: is not UTF-8 or UTF-16"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_mistake_is_named_in_one_line(read, tmp_path, text, complaint):
    with pytest.raises(BadSetting) as caught:
        read(text)
    assert str(caught.value).startswith(f"{tmp_path / 'config.yaml'}{complaint}")
    assert "\n" not in str(caught.value)


def test_text_is_kept_as_typed(read):
    store = read(S3 + "  secret_access_key: 1e3\n  region: no").store
    assert (store.access_key_id, store.secret_access_key, store.region) == ("0123", "1e3", "no")


def test_secrets_come_from_the_environment_or_a_file(read, tmp_path, monkeypatch):
    monkeypatch.setenv("A_SECRET", "from env")
    (tmp_path / "secret").write_bytes("from file\r\n".encode("utf-16"))
    assert read(S3 + "  secret_access_key: {env: A_SECRET}").store.secret_access_key == "from env"
    assert read(S3 + "  secret_access_key: {file: secret}").store.secret_access_key == "from file"


def test_the_data_directory_is_known_without_the_secrets(read, tmp_path):
    with pytest.raises(BadSetting, match="secret_access_key needs the environment variable UNSET_SECRET"):
        read("data_dir: here\n" + S3 + "  secret_access_key: {env: UNSET_SECRET}")
    assert load_data_dir(tmp_path / "config.yaml") == tmp_path / "here"


@pytest.mark.parametrize("line", ["secret_acces_key: hunter2", "path_style: hunter2", "region: 'hunter2"])
def test_a_complaint_never_quotes_a_value(read, line):
    with pytest.raises(BadSetting) as caught:
        read(f"{S3}  {line}")
    assert "hunter2" not in str(caught.value).partition("config.yaml")[2]


def test_units():
    durations = ["90", "0.5", "250ms", "5m", "1h 30m", "2 Days"]
    assert [parse_duration(text) for text in durations] == [90, 0.5, 0.25, 300, 5400, 172800]
    sizes = ["4096", "500 MB", "1.5GiB", "2g"]
    assert [parse_size(text) for text in sizes] == [4096, 500_000_000, 3 << 29, 2 << 30]


WORDS = [
    *Settings.__struct_fields__,
    *[
        "listen",
        "kind",
        "s3",
        "env",
        "file",
        "limits",
        "host",
        "port",
        "null",
        "1",
        "5m",
        "é",
        "~",
        "~x",
        '"\\0"',
    ],
    *[
        ": ",
        ": ",
        ": ",
        "\n",
        "\n  ",
        "{",
        "}",
        "[",
        "]",
        ", ",
        "&a ",
        "*a",
        "- ",
        "? ",
        "!!null ",
        '"\\ud800"',
    ],
]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.sampled_from(WORDS), max_size=12))
def test_any_file_is_read_or_refused(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text("".join(words), "utf-8")
    with contextlib.suppress(BadSetting):
        assert isinstance(load(path), Settings)
