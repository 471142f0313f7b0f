"""`hashpost post-office`."""

import click

from hashpost import console
from hashpost.commands.postoffice import backups, checking, mail, starting, tokens, users
from hashpost.commands.postoffice.tokens import Token, token

__all__ = ["Token", "post_office", "serve", "token"]


@click.group("post-office")
def post_office() -> None:
    """Run a server that carries sealed mail for a domain.

    All the commands but `serve` and `init` work while it serves.
    """


@post_office.command()
def serve() -> None:
    """Serve the domain named in post_office.domain."""
    from hashpost.daemon import office

    office.serve(console.settings())


for _command in (
    starting.init,
    checking.check,
    tokens.token,
    users.user,
    mail.name,
    mail.queue,
    backups.backup,
    backups.restore,
):
    post_office.add_command(_command)
