"""What all tests share: compiled kernels, system tools, the command, and the rule that CI skips nothing."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
from project import ROOT

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

IN_CI = os.environ.get("CI", "").lower() not in ("", "0", "false")

# A compiler is often installed without its headers or libraries. By name: the command, and the headers it must find.
TRIAL_BUILDS = {
    "gcc": ("gcc -xc trial", "stdint.h string.h"),
    "g++": ("g++ -xc++ trial", "cstdio string"),
    "arm-none-eabi-gcc": (
        "arm-none-eabi-gcc -mcpu=cortex-m0 -mthumb -ffreestanding -nostdlib -xc trial -lgcc",
        "stdint.h",
    ),
    "avr-gcc": ("avr-gcc -mmcu=atmega328p -xc trial", "avr/io.h"),
    "avr-g++": ("avr-g++ -mmcu=atmega328p -xc++ trial", "avr/io.h"),
    "libelf": ("gcc -xc trial -lelf", "libelf.h"),
    "libsimavr": ("gcc -I/usr/include/simavr -xc trial -lsimavr -lelf", "sim_avr.h sim_elf.h avr_spi.h"),
    "libSoapySDR": ("g++ -std=c++17 -xc++ trial -lSoapySDR", "SoapySDR/Device.hpp"),
}


def pytest_configure(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children
    config.addinivalue_line("markers", "needs(*things): skip, outside CI, without these programs, libraries or files")


@pytest.hookimpl(optionalhook=True, tryfirst=True)
def pytest_xdist_auto_num_workers(config):
    """Workers have no terminal. xdist itself stands down only for --pdb."""
    wants_terminal = config.getoption("trace") or config.getoption("capture") in ("no", "tee-sys")
    return 0 if wants_terminal or config.getoption("log_cli_level", None) else None


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill numba's cache once, or every worker would compile the same kernels. The tests report any failure."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-m", "sfstream", "demo"], capture_output=True, check=False)


@cache
def _why_unusable(thing):
    """Of a file by its absolute path, a name in TRIAL_BUILDS, or any other program. None if it can be used."""
    if Path(thing).is_absolute():
        return None if Path(thing).exists() else f"{thing} does not exist"
    command, headers = map(str.split, TRIAL_BUILDS.get(thing, (thing, "")))
    if shutil.which(command[0]) is None:
        return f"{command[0]} is not installed"
    if not headers:
        return None
    with tempfile.TemporaryDirectory() as folder:
        includes = "".join(f"#include <{header}>\n" for header in headers)
        Path(folder, "trial").write_text(includes + "int main(void) { return 0; }\n")
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    complaint = done.stderr.partition("\n")[0]
    return f"nothing can be built with {thing}: {complaint}" if done.returncode else None


def _skip_without(*things):
    for thing in things:
        if reason := _why_unusable(thing):
            pytest.skip(reason)


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        _skip_without(*marker.args)


@pytest.fixture(scope="session")
def needs():
    """`needs("tshark")` in a fixture or test does what `@pytest.mark.needs("tshark")` does."""
    return _skip_without


def _fail_if_skipped(report):
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"CI skips nothing. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def run_command(capsys):
    """Runs sfstream in this process."""
    from sfstream.cli import main

    def run(*words):
        code = main([str(word) for word in words])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def soapy_driver(tmp_path_factory):
    """Builds tools/soapy_test_driver.cpp, and has SoapySDR load it and no other: none searches for real radios."""
    from sfstream.io.radio.bindings import load_soapy
    from sfstream.support.errors import SfstreamError

    _skip_without("g++", "libSoapySDR")
    folder = tmp_path_factory.mktemp("soapy")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        patch.setenv("SOAPY_SDR_ROOT", str(folder))
        try:
            load_soapy()
        except SfstreamError as error:
            pytest.skip(str(error))
        source, module = ROOT / "tools/soapy_test_driver.cpp", folder / "libsftest.so"
        subprocess.run(["g++", "-std=c++17", "-O2", "-shared", "-fPIC", source, "-o", module, "-lSoapySDR"], check=True)
        yield folder
