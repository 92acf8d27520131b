"""Runs sfstream as a process of its own: under a pseudo-terminal, or to be sent signals."""

import os
import pty
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

PATIENCE_S = 300  # only ever reached by a failure


@contextmanager
def started(*words, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    command = [sys.executable, "-m", "sfstream", *map(str, words)]
    with subprocess.Popen(command, env=os.environ | {"TERM": "xterm"}, text=True, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def on_terminal(*words):
    """Standard error is the terminal, and standard output a pipe. Returns what each was sent."""
    ours, theirs = pty.openpty()
    shown = b""
    with started(*words, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while data := os.read(ours, 4096):
                shown += data
        os.close(ours)
        piped = process.stdout.read()
        assert process.wait(PATIENCE_S) == 0, shown
    return piped, shown.decode()
