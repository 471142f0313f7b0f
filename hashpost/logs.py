"""Logging that cannot leak mail.

Our own messages and `HashpostError`s are written to be safe. The text of any other exception may quote what
was being parsed, so a traceback gives types and places only. Other libraries log requests, signatures and
peers' words, so only the place of their errors is kept.
"""

import errno
import logging
import os
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from storage.errors import HashpostError

_PACKAGES = ("hashpost", "imapproxy", "smtpsubmit", "postoffice", "delivery", "storage")
log = logging.getLogger(__name__)


def start(level: str) -> None:
    """Send all logging to standard error, along with what Twisted and Python would print themselves."""
    from twisted.logger import globalLogBeginner

    handler = logging.StreamHandler()
    # The journal adds its own time.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler.setFormatter(SafeFormatter(stamp + "%(levelname)s %(name)s: %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler], force=True)
    set_level(level)
    logging.raiseExceptions = False  # Its report of a bad format string prints the arguments.
    observers: list[Any] = [_observe_twisted]
    globalLogBeginner.beginLoggingTo(observers, discardBuffer=True, redirectStandardIO=False)
    sys.excepthook = lambda kind, error, trace: log.critical("uncaught error", exc_info=error)
    sys.unraisablehook = lambda event: log.error("error during clean-up", exc_info=event.exc_value)
    threading.excepthook = lambda event: log.error("error in a thread", exc_info=event.exc_value)


def set_level(level: str) -> None:
    number = logging.getLevelNamesMapping()[level.upper()]
    logging.getLogger().setLevel(max(number, logging.ERROR))
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(number)


def _observe_twisted(event: dict[str, Any]) -> None:
    if failure := event.get("log_failure"):
        log.error("unhandled error", exc_info=failure.value)


class SafeFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        safe = logging.makeLogRecord(record.__dict__ | {"exc_info": None, "exc_text": None})
        if record.name.partition(".")[0] not in _PACKAGES:
            safe.msg, safe.args = f"reported an error at {record.filename}:{record.lineno}", None
        elif isinstance(record.args, tuple):
            safe.args = tuple(
                _describe(arg) if isinstance(arg, BaseException) else arg for arg in record.args
            )
        # One line a message, so that a peer's words cannot pass for a message of their own.
        line = "".join(char if char.isprintable() else "?" for char in super().format(safe))
        error = record.exc_info[1] if record.exc_info else None
        return "\n".join([line, *_trace(error)])


def origin(error: BaseException) -> str:
    """The type of an error and where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" at {'/'.join(Path(frames[-1].filename).parts[-2:])}:{frames[-1].lineno}" if frames else ""
    return _describe(error) + place


def _describe(error: BaseException) -> str:
    if isinstance(error, HashpostError):
        return str(error)
    if isinstance(error, ImportError):  # A broken installation, which the text alone explains.
        return f"{type(error).__name__} ({error})"
    if isinstance(error, OSError) and error.errno in errno.errorcode:
        return f"{type(error).__name__} ({os.strerror(error.errno or 0)})"
    return type(error).__name__


def _trace(error: BaseException | None) -> Iterator[str]:
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        yield f"  {'after ' if seen else ''}{_describe(error)}"
        seen.add(id(error))
        for frame, line in traceback.walk_tb(error.__traceback__):
            yield f"    {frame.f_code.co_filename}:{line} in {frame.f_code.co_name}"
        error = error.__cause__ or error.__context__
