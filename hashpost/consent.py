"""Getting a user's consent by OAuth 2, in the command's own process: its options, and the two flows."""

import os
import sys
import time
import webbrowser
from collections.abc import Callable
from functools import wraps
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

import click
import msgspec
from msgspec.structs import replace

from delivery.ordinary import oauth
from delivery.ordinary.oauth import Client, Grant
from delivery.ordinary.providers import presets
from hashpost import console
from storage.errors import HashpostError, Invalid, LoginFailed

_PATIENCE = 900


class Choices(msgspec.Struct, frozen=True):
    """The `--oauth-...` options."""

    client_id: str | None = None
    client_secret: bool = False
    flow: str | None = None
    token_url: str | None = None
    device_url: str | None = None
    auth_url: str | None = None
    scope: str | None = None


_OPTIONS = (
    click.option("--oauth-client-id", metavar="ID", help="Log in by OAuth 2, as this registration of yours."),
    click.option("--oauth-client-secret", is_flag=True, help="Ask for its secret, if it has one."),
    click.option(
        "--oauth-flow",
        type=click.Choice(["device", "browser"]),
        help="Type a code anywhere, or use a browser here.  [default: device, where there is one]",
    ),
    click.option("--oauth-token-url", metavar="URL", help="Gmail and Outlook need none of these four."),
    click.option("--oauth-device-url", metavar="URL", help="Where the device flow starts."),
    click.option("--oauth-auth-url", metavar="URL", help="Where the browser flow starts."),
    click.option("--oauth-scope", metavar="SCOPES", help="What to ask for, with spaces between."),
)


def options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, which the command gets as `choices`."""

    @wraps(command)
    def gathered(**given: Any) -> None:
        choices = Choices(**{name: given.pop(f"oauth_{name}") for name in Choices.__struct_fields__})
        command(choices=choices, **given)

    decorated: Callable[..., None] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def client_for(host: str, choices: Choices, authorities: bytes, known: Client | None = None) -> Client | None:
    """None if the login at that IMAP server is by password. It asks nothing, so mistakes show early."""
    preset = presets.for_host(host)
    if not (client_id := choices.client_id or (known and known.id)):
        if choices != Choices():
            raise Invalid(
                "OAuth needs --oauth-client-id: register a client with your provider, and give its id"
            )
        if preset and not preset.takes_passwords:
            raise Invalid(
                f"{preset.advice}; docs/guides/ordinary-mail.md#log-in-with-oauth says where to get one"
            )
        return None
    usual = known or preset or Client("", "")
    client = Client(
        client_id,
        choices.token_url or usual.token_url,
        choices.scope or usual.scope,
        choices.device_url or usual.device_url,
        choices.auth_url or usual.auth_url,
        known.secret if known and known.id == client_id else None,
        authorities,
    )
    flow = _flow(client, choices)
    start, name = (client.device_url, "device") if flow == "device" else (client.auth_url, "auth")
    if not (client.token_url and start):
        either = f"--oauth-{name}-url" if choices.flow else "--oauth-device-url or --oauth-auth-url"
        raise Invalid(f"OAuth at {host} needs --oauth-token-url, and {either}")
    for url in filter(None, (client.token_url, client.device_url, client.auth_url)):
        oauth.checked_url(url)
    return client


def _flow(client: Client, choices: Choices) -> str:
    return choices.flow or ("device" if client.device_url and not choices.auth_url else "browser")


def obtain(client: Client, choices: Choices, user: str) -> Grant:
    if choices.client_secret:
        client = replace(client, secret=console.secret("OAuth client secret"))
    if _flow(client, choices) == "browser":
        return _by_browser(client, user)
    return oauth.by_device_code(
        client, lambda page, code: console.note(f"To log in as {user}, open {page} and enter the code {code}")
    )


def _by_browser(client: Client, user: str) -> Grant:
    """RFC 8252, 7.3"""
    outcomes: list[Grant | HashpostError] = []

    class Redirect(BaseHTTPRequestHandler):
        timeout = 2  # Browsers open connections that they never use.

        def do_GET(self) -> None:
            try:
                outcome: Grant | HashpostError | None = authorization.finish(self.path)
            except HashpostError as error:
                outcome = error
            outcomes.extend([outcome] if outcome else [])
            self.send_response(200 if outcome else 404)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(b"Close this page, and go back to Hashpost.\n" if outcome else b"Not found.\n")

        def log_message(self, format: str, *args: Any) -> None:
            """The request holds the code."""

    class Listener(HTTPServer):
        timeout = 1

        def handle_error(self, request: Any, client_address: Any) -> None:
            """A browser that hangs up is no fault of the login."""

    with Listener(("127.0.0.1", 0), Redirect) as listener:
        authorization = oauth.Authorization(client, f"http://127.0.0.1:{listener.server_port}/", user)
        console.note(f"To log in as {user}, open this in a browser on this machine:\n{authorization.url}")
        # Without a display, a text browser would take the terminal and keep this process from answering.
        display = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if display and sys.stdin.isatty() and not console.wants_json():
            webbrowser.open(authorization.url)
        deadline = time.monotonic() + _PATIENCE
        while not outcomes:
            if time.monotonic() > deadline:
                raise LoginFailed("the browser did not come back in 15 minutes; run the command again")
            listener.handle_request()
    if isinstance(outcomes[0], HashpostError):
        raise outcomes[0]
    return outcomes[0]
