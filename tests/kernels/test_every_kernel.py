"""No kernel goes without a reference test, and none leaves its arrays."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sfstream
from sfstream.kernels import bursts, fft, resampling
from sfstream.kernels.lanes import BOUNDS_CHECKED, LANES

HERE, PACKAGE = Path(__file__).parent, Path(sfstream.__file__).parent


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def called(path):
    """The last part of every name that a file calls."""
    return {ast.unparse(call.func).split(".")[-1] for call in nodes(path, ast.Call)}


def test_every_kernel_is_called_by_a_reference_test():
    kernels = {
        function.name: path
        for path in PACKAGE.rglob("*.py")
        for function in nodes(path, ast.FunctionDef)
        if any(ast.unparse(decorator).startswith("kernel(") for decorator in function.decorator_list)
    }
    assert {path.parent for path in kernels.values()} == {PACKAGE / "kernels"}
    assert set(kernels) - set().union(*map(called, HERE.glob("test_*_kernels.py"))) == set()


def check_that_overruns_are_caught():
    samples, ramp = np.zeros(64, np.complex64), np.zeros(resampling.MIXER_PERIOD + LANES, np.complex64)
    resampling.mix(samples, 0, 0.0, ramp, samples.copy())
    with pytest.raises(IndexError, match="vector"):  # a store, by one sample
        resampling.mix(samples, 0, 0.0, ramp, samples.copy()[:-1])
    with pytest.raises(IndexError, match="vector"):  # a load before the start
        resampling.polyphase(samples, 0, np.zeros((2, 64), np.float32), 1.0, 14, samples[:1].copy())
    with pytest.raises(IndexError, match="vector"):  # a load in a helper
        fft.forward(samples, fft.twiddles(32), False)
    with pytest.raises(IndexError, match="index is out of bounds"):  # numba's own check
        bursts.weigh(samples, np.ones(0), np.ones(1, bool))


def test_this_folder_passes_under_bounds_checks():
    if BOUNDS_CHECKED:  # this is that run
        check_that_overruns_are_caught()
        return
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}  # optimising would take longer than it saves
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not a_reference_test", HERE]
    done = subprocess.run(command, env=checked, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
