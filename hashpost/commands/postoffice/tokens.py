"""`hashpost post-office token`."""

import click
import msgspec

from hashpost import console
from hashpost.commands.postoffice.access import day, office_store
from hashpost.units import counted


class Token(msgspec.Struct):
    token: str
    uses: int
    id: str = ""


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND]")
@click.option("--uses", type=click.IntRange(1, 1000), default=1, help="How many accounts it admits.")
@click.option("--note", default="", help="Whom it is for, to be shown by `token list`.")
@console.options()
@click.pass_context
def token(context: click.Context, uses: int, note: str) -> None:
    """Make a registration token, or list or revoke them."""
    from postoffice.rates import SHORT_ID
    from postoffice.tokens import Tokens, hashed

    if context.invoked_subcommand:
        if uses != 1 or note or console.wants_json():
            context.fail(f"Options go after '{context.invoked_subcommand}', which takes only --json.")
        return
    if len(note) > 200 or not note.isprintable():
        context.fail("A note is one line of at most 200 characters.")
    if not console.settings().post_office.domain:
        console.note("These settings have no post_office.domain. If the office has others, give --config.")
    with office_store(make=True) as store:
        text = Tokens(store).issue(uses, note)
    console.report(Token(text, uses, hashed(text)[:SHORT_ID]), text)


@token.command("list")
@console.options()
def list_() -> None:
    """List the tokens by their ids. The tokens themselves are not kept."""
    from postoffice.operating import tokens

    with office_store() as store:
        found = tokens.listed(store)
    rows = [(one.id, one.state, f"{one.used} of {one.uses}", day(one.made), one.note) for one in found]
    console.report(
        found, console.table([("ID", "STATE", "USED", "MADE", "NOTE"), *rows]) if rows else "No tokens."
    )


@token.command()
@click.argument("which", metavar="TOKEN")
@console.options()
def revoke(which: str) -> None:
    """Let a token admit nobody else. Give it, or its id."""
    from postoffice.operating import tokens

    with office_store() as store:
        revoked = tokens.revoke(store, which)
    stay = f" The {counted(revoked.used, 'account')} that it admitted can go on." if revoked.used else ""
    console.report(revoked, f"The token {revoked.id} is revoked.{stay}")
