import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from sfstream.cli.app import COMMANDS


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_works(run_command, command):
    done = run_command(*command.split(), "--help")
    assert done.code == 0 and f"Usage: sfstream {command}" in done.out


@pytest.mark.parametrize("words", [["--help"], ["replay", "--help"], ["live", "--help"], ["record", "--help"]])
def test_help_loads_nothing_heavy(words):
    script = f"import sys; from sfstream.cli import main; main({words}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded and not {"numpy", "streamz", "rich"} & set(loaded)


def test_version(run_command):
    assert run_command("--version") == (0, f"sfstream {version('sfstream')}\n", "")


def test_a_usage_error_names_the_flag_and_exits_2(run_command):
    done = run_command("replay", "x.cf32", "--rate", "fast")
    assert done.code == 2 and "--rate" in done.err and "write it like 250k" in done.err


def test_an_error_is_one_line_without_control_codes(run_command):
    assert run_command("replay", "\x1b[2Jx.cf32") == (1, "", "sfstream: error: \\x1b[2Jx.cf32 does not exist\n")


@pytest.mark.parametrize("words", [["--help"], ["modes"]])
def test_a_closed_pipe_ends_quietly(words):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "sfstream", *words], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_unwritable_output_is_one_message():
    with open(os.devnull) as read_only:  # noqa: PTH123
        done = subprocess.run([sys.executable, "-m", "sfstream", "modes"], stdout=read_only, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"sfstream: error: Bad file descriptor\n")
