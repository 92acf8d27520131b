"""What was made for version 0.1.0 still works. That version wrote every recording in 45f0e52/, and printed.txt."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = Path(__file__).with_name("45f0e52")


@pytest.mark.parametrize("device", ["", "sftest,speed=0"], ids=["without SoapySDR", "with a radio"])
def test_a_released_program_with_its_pipelines_operators_and_files_prints_what_it_did(device, request, tmp_path):
    if device:
        request.getfixturevalue("soapy_driver")
    command = [sys.executable, RELEASE / "program.py", tmp_path, device]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"})
    assert done.returncode == 0, done.stderr
    printed = (RELEASE / "printed.txt").read_text().splitlines()
    assert done.stdout.splitlines() == [line for line in printed if device or not line.startswith("radio:")]
