"""What must happen before tests/conftest.py imports the product."""

import os
import sys

from tests import shortcuts

# Where Python is told to keep no bytecode, every worker and every command would compile anew.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

shortcuts.install()
