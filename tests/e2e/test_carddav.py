"""The address book, as vdirsyncer and a plain HTTP client find it. Thunderbird has a test of its own."""

import base64
import http.client
import subprocess
import tracemalloc
from contextlib import closing
from xml.etree import ElementTree

import pytest

from hashpost.carddav import book
from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, free_port

NAMESPACES = 'xmlns="DAV:" xmlns:c="urn:ietf:params:xml:ns:carddav"'
SECRET = "pässword: two"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    port = free_port()
    with Daemon(tmp_path_factory.mktemp("carddav"), carddav={"listen": port}) as daemon:
        daemon.port = port
        daemon.create("alice")
        daemon.create("zoë", SECRET)
        for name, letter in (("bob", "b"), ("carol", "c")):
            daemon.run("contact", "add", "alice", name, f"{letter * 26}@example.org", password=PASSWORD)
        yield daemon


def ask(daemon, method="GET", path="/contacts/", body=None, login=f"alice:{PASSWORD}", **headers):
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    with closing(http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=DEADLINE)) as connection:
        connection.request(method, path, body and body.encode(), headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def test_vdirsyncer_finds_the_book_and_follows_it(daemon, tmp_path):
    (tmp_path / "config").write_text(
        f'[general]\nstatus_path = "{tmp_path}/status"\n'
        '[pair book]\na = "here"\nb = "there"\ncollections = ["from b"]\n'
        f'[storage here]\ntype = "filesystem"\npath = "{tmp_path}/cards"\nfileext = ".vcf"\n'
        f'[storage there]\ntype = "carddav"\nurl = "http://127.0.0.1:{daemon.port}/"\n'
        f'username = "alice"\npassword = "{PASSWORD}"\n'
    )
    (tmp_path / "cards/contacts").mkdir(parents=True)

    def vdirsyncer(command):
        program = [programs.require("vdirsyncer"), "--config", tmp_path / "config", command]
        return subprocess.run(program, env=daemon.env, capture_output=True, text=True, timeout=DEADLINE)

    def synced():
        assert (result := vdirsyncer("sync")).returncode == 0, result.stderr
        return "".join(path.read_bytes().decode() for path in sorted(tmp_path.glob("cards/contacts/*")))

    assert vdirsyncer("discover").returncode == 0
    assert synced() == daemon.json("contact", "export", "alice", password=PASSWORD)["vcard"]
    daemon.run("contact", "rename", "alice", "carol", "caro", password=PASSWORD)
    assert "NICKNAME:caro\r\n" in synced() and "carol" not in synced()
    next(tmp_path.glob("cards/contacts/*")).unlink()
    assert "403" in vdirsyncer("sync").stderr
    assert ask(daemon)[1].count("BEGIN:VCARD") == 2


def test_each_password_opens_its_own_book_and_a_web_page_none(daemon):
    assert ask(daemon, login=f"zoë:{SECRET}") == (200, "")
    assert ask(daemon, login=None)[0] == ask(daemon, login=f"alice:{SECRET}")[0] == 401
    assert ask(daemon, Host="attacker.test")[0] == ask(daemon, Origin="http://attacker.test")[0] == 403
    assert ask(daemon, "HEAD", f"/contacts/{'b' * 26}.vcf") == (200, "")
    assert ask(daemon, path="/contacts/../keybox")[0] == 404


def test_a_query_selects_cards_and_what_is_echoed_stays_text(daemon):
    def report(name, inner):
        body = f"<c:{name} {NAMESPACES}><prop><getetag/><c:address-data/></prop>{inner}</c:{name}>"
        status, text = ask(daemon, "REPORT", body=body)
        assert status == 207, text
        return [response.findtext("{DAV:}href") for response in ElementTree.fromstring(text)]

    def query(test, after=""):
        return report(
            "addressbook-query",
            f'<c:filter><c:prop-filter name="email">{test}</c:prop-filter></c:filter>{after}',
        )

    bob, carol = (f"/contacts/{letter * 26}.vcf" for letter in "bc")
    assert query('<c:text-match match-type="starts-with">BOB@</c:text-match>') == [bob]
    assert query("<c:is-not-defined/>") == []
    assert query('<c:param-filter name="pref"><c:text-match>2</c:text-match></c:param-filter>') == [
        bob,
        carol,
    ]
    assert query("", "<c:limit><c:nresults>1</c:nresults></c:limit>") == [bob, "/contacts/"]
    assert report("addressbook-multiget", "<href>&lt;/href&gt;&amp;</href>") == ["</href>&"]


@pytest.mark.parametrize(
    "body", ["<propfind", '<!DOCTYPE a [<!ENTITY b "c">]><propfind xmlns="DAV:">&b;</propfind>', "<other/>"]
)
def test_bad_xml_is_refused(daemon, body):
    assert ask(daemon, "PROPFIND", body=body)[0] == 400


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_entities_are_refused_before_they_take_any_room(encoding):
    entities = "".join(f'<!ENTITY a{level + 1} "' + f"&a{level};" * 10 + '">' for level in range(6))
    body = f'<!DOCTYPE a [<!ENTITY a0 "xxxxx">{entities}]><a b="&a6;"/>'.encode(encoding)
    tracemalloc.start()
    try:
        with pytest.raises(book.Refusal):
            book.answer("PROPFIND", "/", "0", body, "alice", [])
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_it_is_off_unless_set_and_on_loopback_only(tmp_path):
    daemon = Daemon(tmp_path)
    assert "carddav.listen" not in daemon.json("status")["listeners"]
    daemon.configure(carddav={"listen": "0.0.0.0:1843"})
    assert "must be a loopback address" in daemon.refused("status")
