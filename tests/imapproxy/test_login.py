import base64
import ssl

from tests.daemon import PASSWORD, ROOT
from tests.imapproxy.client import literal

PLAIN = base64.b64encode(f"\0alice\0{PASSWORD}".encode()).decode()


def test_every_capability_is_in_the_manual(connect):
    (response,) = connect(log_in=False).ok("CAPABILITY")
    manual = (ROOT / "docs/reference/imap.md").read_text(encoding="utf-8")
    names = [word.removesuffix("=134217728") for word in response.split()[1:]]
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_ways_to_log_in(connect):
    connect(f"LOGIN {literal('ALICE')} {literal(PASSWORD)}", "NAMESPACE", log_in=False)
    connect(f"AUTHENTICATE PLAIN {PLAIN}", "NAMESPACE", log_in=False)
    client = connect(log_in=False)
    client.send("t AUTHENTICATE PLAIN")
    assert client.read() == "+ "
    client.send(PLAIN)
    client.until()
    assert client.status.startswith("OK [CAPABILITY IMAP4rev1 ")
    client.bad("LOGIN alice again")


def test_a_refusal_does_not_say_whether_the_account_exists(connect):
    client, refusals = connect(log_in=False), set()
    for user in ("alice", "nobody"):
        client.no(f"LOGIN {user} wrong", "AUTHENTICATIONFAILED")
        refusals.add(client.status)
    assert len(refusals) == 1
    client.bad("SELECT INBOX")


def test_a_cancelled_or_malformed_authentication(connect):
    client = connect(log_in=False)
    client.send("t AUTHENTICATE PLAIN\r\n*")
    client.until()
    assert client.status == "BAD Authentication cancelled"
    client.bad("AUTHENTICATE PLAIN ???")
    client.no("AUTHENTICATE CRAM-MD5", "CANNOT")
    as_bob = base64.b64encode(f"bob\0alice\0{PASSWORD}".encode()).decode()
    client.no(f"AUTHENTICATE PLAIN {as_bob}", "AUTHORIZATIONFAILED")


def test_text_pipelined_after_starttls_is_dropped(connect):
    client = connect(log_in=False)
    client.ok(f'STARTTLS\r\nx LOGIN alice "{PASSWORD}"')
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    client.attach(context.wrap_socket(client.socket))
    assert client.bad("SELECT INBOX") == []
    assert "STARTTLS" not in client.ok("CAPABILITY")[0]


def test_id_enable_namespace_and_logout(connect):
    client = connect()
    longest = " ".join(f'"{n:030}" "{"v" * 1024}"' for n in range(30))
    assert connect(log_in=False).ok(f"ID ({longest})") == ['ID ("name" "Hashpost")']
    assert client.ok("ENABLE condstore X-UNKNOWN") == ["ENABLED CONDSTORE"]
    assert client.ok("NAMESPACE") == ['NAMESPACE (("" "/")) NIL NIL']
    assert client.ok("LOGOUT") == ["BYE Logging out"]
    assert client.read() is None


def test_pipelined_commands_are_answered_in_order(connect, box):
    client = connect(log_in=False)
    commands = [
        f'LOGIN alice "{PASSWORD}"',
        f"APPEND {box} {literal('x')}",
        f"SELECT {box}",
        "FETCH 1 BODY.PEEK[]",
    ]
    client.send("\r\n".join(f"{tag} {command}" for tag, command in zip("abcd", commands, strict=True)))
    assert [client.until(tag) for tag in "abcd"][-1] == ["1 FETCH (BODY[] {1}\r\nx)"]
