"""`hashpost post-office`."""

from contextlib import closing

import click
import msgspec

from hashpost import console


class Token(msgspec.Struct):
    token: str
    uses: int


@click.group("post-office")
def post_office() -> None:
    """Run a server that carries sealed mail for a domain."""


@post_office.command()
def serve() -> None:
    """Serve the domain named in post_office.domain."""
    from hashpost.daemon import office

    office.serve(console.settings())


@post_office.command()
@click.option("--uses", type=click.IntRange(1, 1000), default=1, help="How many accounts it admits.")
@console.options()
def token(uses: int) -> None:
    """Make a registration token. The office need not be running."""
    from postoffice.registration import issue_token
    from postoffice.server import open_office_store

    settings = console.settings()
    with closing(open_office_store(settings.post_office, settings.data_dir)) as store:
        made = Token(issue_token(store, uses), uses)
    console.report(made, made.token)
