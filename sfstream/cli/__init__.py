"""The `sfstream` command."""

import io
import logging
import os
import re
import sys
from collections.abc import Sequence
from itertools import pairwise

from sfstream.cli.signals import Terminated, unwinding_on_signals
from sfstream.cli.terminal import discard, say
from sfstream.support.errors import SfstreamError, describe_os_error, require

EXIT_FAILED = 1
EXIT_INTERRUPTED = 130
EXIT_SIGNALLED = 128  # plus the signal's number, as shells report it
OUT_OF_MEMORY = "out of memory; a lower sample rate, fewer channels or a shorter --duration needs less"


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(f"{record.levelname.lower()}: {record.getMessage()}")


def _say(message: str) -> None:
    say(f"sfstream: {message}")


def _refuse_stray_logins(arguments: list[str]) -> None:
    """Anywhere else, an error would quote the password or the keys."""
    for before, word in pairwise(["", *arguments]):
        is_login = re.match(r"\s*mqtts?:.*@", word, re.IGNORECASE)
        require(not is_login or before in ("--output", "-o", "--text"), "an MQTT URL belongs after --output")
        is_share = re.search(r"meshtastic\.org/\S*#", word, re.IGNORECASE) and not word.startswith("--keys=")
        require(not is_share or before in ("--keys", "--text"), "a Meshtastic share URL belongs after --keys")


def _run(arguments: list[str]) -> int:
    from sfstream.cli.app import build_app

    _refuse_stray_logins(arguments)
    try:
        build_app(arguments)(arguments, prog_name="sfstream")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # typer's way to report it
            raise stop.__context__ from None
        if stop.code is not None and not isinstance(stop.code, int):
            raise SfstreamError(stop.code) from None
        return stop.code or 0
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and idle BLAS threads spin
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("sfstream"), _ToStderr(logging.WARNING)
    logger.addHandler(handler)
    try:
        with unwinding_on_signals():
            code = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # the reader has what it wanted, as with `| head`
        discard(1)
        return 0
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except Terminated as stop:
        return EXIT_SIGNALLED + stop.number
    except SfstreamError as error:
        _say(f"error: {OUT_OF_MEMORY if isinstance(error.__cause__, MemoryError) else error}")
    except OSError as error:
        _say(f"error: {f'{error.filename}: ' if error.filename else ''}{describe_os_error(error)}")
    except MemoryError:
        _say(f"error: {OUT_OF_MEMORY}")
    finally:
        logger.removeHandler(handler)
    try:
        sys.stdout.flush()
    except OSError:
        discard(1)
    return EXIT_FAILED
