"""What all tests share: compiled kernels, system tools, the command, and the rule that CI skips nothing."""

import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest
from project import ROOT

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

IN_CI = os.environ.get("CI", "").lower() not in ("", "0", "false")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*programs): skip, outside CI, unless these programs are installed")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill numba's cache once, or every worker would compile the same kernels. The tests report any failure."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-m", "sfstream", "demo"], capture_output=True, check=False)


def _skip_without(*programs):
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed")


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

    _skip_without("g++")
    headers = subprocess.run(["g++", "-E", "-xc++", "-"], input=b"#include <SoapySDR/Version.h>", capture_output=True)
    if headers.returncode:
        pytest.skip("SoapySDR's headers (libsoapysdr-dev) are not installed")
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
