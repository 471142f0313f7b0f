"""`hashpost serve`."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
from typing import TYPE_CHECKING

import click

from hashpost import console

if TYPE_CHECKING:
    from hashpost.node import Node

log = logging.getLogger(__name__)


@click.command()
def serve() -> None:
    """Run the daemon that mail clients connect to."""
    from hashpost.daemon import run

    setup = [*console.invocation(), "setup"]
    directory = os.getcwd()
    prompts: list[subprocess.Popen[bytes]] = []

    def greet(node: Node) -> None:
        if node.accounts.known():
            return
        if _has_terminal():
            # As a command of its own, so that the daemon serves while the user types.
            prompts.append(subprocess.Popen(setup, cwd=directory))
            if sys.stderr.isatty():  # The log would run through the questions.
                [handler] = logging.getLogger().handlers
                handler.addFilter(lambda line: line.levelno >= logging.ERROR or prompts[0].poll() is not None)
        else:
            log.warning(
                "no account on this device yet; make one with: %s account create NAME", console.program()
            )

    run.serve(console.settings(), greet, console.config_file())
    for prompt in prompts:
        prompt.send_signal(signal.SIGINT)  # It puts the terminal's echo back.
        prompt.wait()


def _has_terminal() -> bool:
    """A background job that read from the terminal would be stopped, and the daemon with it."""
    if not (os.isatty(0) and sys.stdout.isatty()):
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # Not the controlling terminal, so job control does not apply.
        return True
