"""OAuth 2 against Dovecot's oauth2 passdb, for IMAP and for SMTP submission."""

import re
import subprocess
import tempfile
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred

from delivery.ordinary import oauth
from delivery.ordinary.providers.records import Credentials
from hashpost.commands.providers import described
from storage.errors import Invalid, LoginFailed
from storage.threads import in_thread
from tests import programs
from tests.daemon import PASSWORD, Daemon, free_port, wait_until
from tests.delivery.world import until
from tests.provider import FOLDERS, Provider, mail
from tests.tokens import CLIENT, SCOPE, USER_CODE, Tokens

ADDRESS = "alice@one.test"
_SUBMISSION = """
protocols = imap submission
hostname = one.test
submission_relay_host = 127.0.0.1
submission_relay_port = {relay}
submission_relay_user = %u
submission_relay_password = {password}
service submission-login {{
  chroot =
  inet_listener submission {{
    port = {port}
  }}
}}
"""


@contextmanager
def oauth_provider(mechanism):
    """Its servers take tokens, and no password."""
    if not Path("/usr/lib/dovecot/submission").exists():
        programs.lacking("dovecot-submissiond is not installed")
    with Tokens(ADDRESS) as tokens, tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        port, relay = free_port(), free_port()
        settings = _SUBMISSION.format(port=port, relay=relay, password=Provider.password)
        settings += FOLDERS + tokens.dovecot_settings(Path(folder), mechanism)
        with Provider(settings=settings, smtp_port=relay) as provider:
            provider.smtp_url = provider.urls[-1] = f"smtp://127.0.0.1:{port}"
            yield provider, tokens


def client_of(tokens):
    return oauth.Client(
        CLIENT, f"{tokens.url}/token", SCOPE, f"{tokens.url}/device", f"{tokens.url}/authorize"
    )


@pytest.mark.parametrize("mechanism", ["xoauth2", "oauthbearer"])
@ensureDeferred
async def test_tokens_are_renewed_shared_between_devices_and_missed_when_revoked(world, mechanism):
    with oauth_provider(mechanism) as (provider, tokens):
        first, new = (
            await world.site().user("alice"),
            described(ADDRESS, provider.imap_url, provider.smtp_url),
        )
        grant = await in_thread(oauth.by_device_code, client_of(tokens), lambda page, code: None)
        await first.courier.providers.add(new, Credentials(grant=grant))
        await first.lock()
        store = first.site.store
        for number, device in enumerate([world.site(store), first.site, world.site(store)], 1):
            tokens.access.clear()
            provider.deliver(ADDRESS, mail(number))
            alice = await device.login("alice")
            await alice.inbox(number)
            await alice.lock()
        assert tokens.grants == ["device_code", *["refresh_token"] * 3]

        tokens.access.clear()
        tokens.refresh.clear()
        await first.unlock()
        await until(first.problems)
        (problem,) = (await first.courier.status()).problems
        assert "expired or revoked" in problem.text and f"provider login alice {ADDRESS}" in problem.remedy


def test_a_token_server_is_reached_by_tls_or_on_loopback_and_its_refusal_is_shown():
    for url in ("http://tokens.example/", "ftp://127.0.0.1/", "https://", "https://a b/", "https://x:0/"):
        with pytest.raises(Invalid, match="starts with https"):
            oauth.checked_url(url)
    with Tokens(ADDRESS) as tokens:
        tokens.denies = True
        with pytest.raises(LoginFailed, match="access_denied"):
            oauth.by_device_code(client_of(tokens), lambda page, code: None)
        with pytest.raises(LoginFailed, match=r"invalid_client \(no such application\)"):
            oauth.by_device_code(oauth.Client("other", "", SCOPE, f"{tokens.url}/device"), print)


def in_browser(daemon, *arguments, secrets=(PASSWORD,)):
    """Run a command, and open the page that it names."""
    command, pipe = daemon.command(*arguments, "--password-stdin"), subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, env=daemon.env, text=True
    ) as process:
        process.stdin.write("".join(f"{secret}\n" for secret in secrets))
        process.stdin.close()
        url = next(line.strip() for line in process.stderr if line.startswith("http"))
        browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        port = re.search(r"redirect_uri=http%3A%2F%2F127.0.0.1%3A(\d+)", url)[1]
        with pytest.raises(urllib.error.HTTPError, match="404"):
            browser.open(f"http://127.0.0.1:{port}/?code=planted&state=guessed")
        assert b"Close this page" in browser.open(url).read()
        return process.stderr.read(), process.wait()


def test_the_commands_by_device_code_and_by_browser(tmp_path):
    with oauth_provider("oauthbearer xoauth2") as (provider, tokens), Daemon(tmp_path) as daemon:
        daemon.create("alice")
        provider.deliver(ADDRESS, mail(0))
        tokens.secret, secrets = "the client's secret", [PASSWORD, "the client's secret"]
        adding = ["provider", "add", "alice", ADDRESS, *provider.urls, "--oauth-client-secret"]
        assert "needs --oauth-client-id" in daemon.refused(*adding, password=secrets)
        assert in_browser(daemon, *adding, *tokens.options("browser"), secrets=secrets) == ("", 0)
        tokens.denies = True
        said, status = in_browser(daemon, "provider", "login", "alice")
        assert status == 1 and "access_denied" in said

        tokens.denies = False
        tokens.access.clear()
        tokens.refresh.clear()
        assert in_browser(daemon, "provider", "login", "alice", ADDRESS) == ("", 0)
        with daemon.smtp("alice") as smtp:
            smtp.sendmail(ADDRESS, [ADDRESS], f"From: {ADDRESS}\r\nSubject: To myself\r\n\r\nHi.\r\n")
        assert b"To myself" in wait_until(lambda: daemon.messages("alice"))[0]

        tokens.secret, url = None, provider.imap_url.replace("//", f"//{ADDRESS}@")
        done = daemon.run("import", "alice", url, *tokens.options("device"), password=PASSWORD)
        assert USER_CODE in done.stderr and "Imported 1 message." in done.stdout
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not any(token.encode() in stored for token in (*tokens.access, *tokens.refresh))
