"""The `hashpost` program: its table of commands, and the one place where errors become an exit."""

import difflib
import importlib
import os
import resource
import sys
from pathlib import Path
from typing import NoReturn

import click

from hashpost import __version__, console

# A command's module is imported only when it is run, which keeps start-up quick.
COMMANDS = {
    "serve": "serve:serve",
    "setup": "setup:setup",
    "reload": "reload:reload",
    "account": "account:account",
    "provider": "providers:provider",
    "import": "transfer:import_",
    "export": "transfer:export",
    "status": "status:status",
    "sync": "sync:sync",
    "verify": "sync:verify",
    "backup": "backup:backup",
    "restore": "backup:restore",
    "undelete": "undelete:undelete",
    "device": "device:device",
    "store": "store:store",
    "home": "homes:home",
    "name": "names:name",
    "org": "organisations:org",
    "invite": "invitations:invite",
    "accept": "invitations:accept",
    "contact": "contacts:contact",
    "filter": "filters:filter_",
    "relay": "relay:relay",
    "client-config": "clients:client_config",
    "service": "service:service",
    "post-office": "postoffice:post_office",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            nearest = difflib.get_close_matches(cmd_name, COMMANDS, 1)
            ctx.fail(f"No such command '{cmd_name}'." + (f" Did you mean '{nearest[0]}'?" if nearest else ""))
        module, _, attribute = COMMANDS[cmd_name].partition(":")
        command: click.Command = getattr(importlib.import_module(f"hashpost.commands.{module}"), attribute)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wraps a summary where click would cut it short."""
        with formatter.section("Commands"):
            commands = ((name, self.get_command(ctx, name)) for name in COMMANDS)
            formatter.write_dl([(name, cmd.get_short_help_str(100)) for name, cmd in commands if cmd])


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.option(
    "--config",
    metavar="FILE",
    type=click.Path(path_type=Path),
    envvar="HASHPOST_CONFIG",
    expose_value=False,
    callback=console.remember,
    help="The settings file. None is needed.",
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def hashpost() -> None:
    """Encrypted mail for ordinary IMAP and SMTP clients.

    Start with `hashpost serve`, which offers to create an account.
    """


def main() -> NoReturn:
    os.umask(0o077)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold keys and mail.
    try:
        sys.exit(hashpost.main(prog_name="hashpost", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        sys.exit(error.exit_code)
    except click.UsageError as error:
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        _fail(" ".join(error.format_message().split()) + hint, error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except Exception as error:
        _fail(console.explain(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    console.note(f"hashpost: {message}")
    sys.exit(status)
