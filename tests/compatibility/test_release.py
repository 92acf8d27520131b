"""What was made for a released commit still works.

Each folder is named after one. That commit wrote its recordings, packets and printed.txt, so never edit what is in it.
"""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/program.py"))
INTERFACES = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/interface.json"))}


def promised(part):
    return [
        pytest.param(release, words, names, id=f"{release} {words}")
        for release, interface in INTERFACES.items()
        for words, names in interface[part].items()
    ]


def fields_of(value, prefix=""):
    """Those of nested objects too, like `paths.delay_us`."""
    if isinstance(value, list):
        return {field for each in value for field in fields_of(each, prefix)}
    if not isinstance(value, dict):
        return set()
    return {field for key, each in value.items() for field in (prefix + key, *fields_of(each, f"{prefix}{key}."))}


@pytest.mark.parametrize("device", ["", "sftest,speed=0"], ids=["without SoapySDR", "with a radio"])
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_program_with_its_pipelines_operators_and_files_prints_what_it_did(
    release, device, request, tmp_path
):
    if device:
        request.getfixturevalue("soapy_driver")
    command = [sys.executable, HERE / release / "program.py", tmp_path, device]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"})
    assert done.returncode == 0, done.stderr
    printed = (HERE / release / "printed.txt").read_text().splitlines()
    assert done.stdout.splitlines() == [line for line in printed if device or not line.startswith("radio:")]


@pytest.mark.parametrize("release", INTERFACES)
def test_the_program_uses_every_name_of_its_release_and_all_are_still_public(release):
    import sfstream

    nodes = list(ast.walk(ast.parse((HERE / release / "program.py").read_text())))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module == "sfstream"]
    used = {each.name for node in imports for each in node.names} & {n.id for n in nodes if isinstance(n, ast.Name)}
    assert used == set(INTERFACES[release]["names"])
    assert used <= set(sfstream.__all__)


@pytest.mark.parametrize(("release", "command", "flags"), promised("flags"))
def test_a_command_still_takes_its_flags(release, command, flags, run_command):
    # An unknown flag is refused before --help is served, and values are read only after it.
    words = [word for flag in flags.split() for word in ((flag, "value") if command else (flag,))]
    done = run_command(*command.split(), *words, "--help")
    assert done.code == 0, done.err


@pytest.mark.parametrize(("release", "line", "fields"), promised("fields"))
def test_a_command_still_prints_its_json_fields(release, line, fields, run_command, tmp_path):
    done = run_command(*(word.format(release=HERE / release, scratch=tmp_path) for word in line.split()))
    assert done.code == 0, done.err
    assert set(fields.split()) - fields_of([json.loads(each) for each in done.out.splitlines()]) == set()
