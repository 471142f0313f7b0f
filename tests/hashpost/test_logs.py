import subprocess
import sys

import pytest

from tests.daemon import ROOT

PREAMBLE = """
import logging, threading
from twisted.internet.defer import fail
from twisted.logger import Logger
from hashpost import logs
from storage.errors import Invalid
logs.start("debug")
log = logging.getLogger("storage.example")
secret = "Top" + "Secret"
def parse():
    try:
        int(secret)
    except ValueError as error:
        raise KeyError(secret) from error
"""


def logged(code):
    command = [sys.executable, "-c", PREAMBLE + code]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("try: parse()\nexcept Exception: log.exception('failed')", "in parse\n  after ValueError"),
        ("log.warning('failed: %s', OSError(28, secret, secret))", "OSError (No space left on device)"),
        ("parse()", "uncaught error\n  KeyError"),
        ("threading.Thread(target=parse).start()", "error in a thread\n  KeyError"),
        ("fail(KeyError(secret))", "unhandled error\n  KeyError"),
        ("class A:\n def __del__(self): parse()\nA()", "error during clean-up\n  KeyError"),
        ("logging.getLogger('botocore').error(secret)", "botocore: reported an error at"),
        ("logging.getLogger('botocore').debug(secret); Logger().error(secret); log.debug('on')", "on"),
        ("log.info('%d', secret); log.info('on')", "on"),
    ],
)
def test_an_error_is_logged_without_its_text(code, expected):
    text = logged(code)
    assert expected in text
    assert "TopSecret" not in text


def test_our_own_errors_keep_their_text_on_one_line():
    text = logged(r"log.warning('refused: %s', Invalid('the cause\nERROR forged\x1b[0m'))")
    assert text.endswith("WARNING storage.example: refused: the cause?ERROR forged?[0m\n")
