"""For clients that take STARTTLS unasked, and then reject the daemon's own certificate."""

from tests.daemon import Daemon, free_port


def test_starttls_is_not_offered_when_it_is_off(tmp_path, connect):
    daemon = Daemon(tmp_path, imap={"starttls": False}, smtp={"starttls": False})
    with daemon:
        daemon.create("alice")
        client = connect(log_in=False, to=daemon)
        assert "STARTTLS" not in client.greeting + client.ok("CAPABILITY")[0]
        client.bad("STARTTLS")
        connect("SELECT INBOX", to=daemon)
        with daemon.smtp("alice") as smtp:
            assert not smtp.has_extn("starttls")
        assert "set imap.listen_tls" in daemon.refused("client-config", "mutt", "alice", "--tls")
    daemon.configure(imap={"starttls": False, "listen_tls": free_port()}, smtp={})
    assert daemon.json("client-config", "mutt", "alice", "--tls")["imap"]["security"] == "tls"

    daemon.configure(imap={"starttls": False, "listen": "0.0.0.0:1143"})
    assert "only on loopback" in daemon.refused("status")
