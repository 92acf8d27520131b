"""Type checkers see the real API."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from streamz import Stream

import sfstream
from sfstream.stream.methods import BUILT_IN_OPERATORS, built_in_operator

PACKAGE = Path(sfstream.__file__).parent
CHAIN = next(
    node for node in ast.parse((PACKAGE / "stream/chain.pyi").read_text()).body if isinstance(node, ast.ClassDef)
)
METHODS = {node.name: node for node in CHAIN.body if isinstance(node, ast.FunctionDef)}

SCRIPT = """
from typing import assert_type

import sfstream

channel = sfstream.Channel(sf=9, protocols="lora", sync_words=0x12)
assert_type(channel.protocols, tuple[str, ...])
assert_type(sfstream.plan("hi", cr="4/5").fifo, bytes)
source = sfstream.open_recording("a.zarr")
detections = source.channelize(channel).suppress().dechirp().window_accumulate(windows=[8]).detect()
packets = detections.sync().estimate_offsets().combine_quasi_sf().block_decode(decoder="list")
for payload in packets.filter(lambda packet: packet.verified).map(lambda packet: packet.payload):
    assert_type(payload, bytes)
assert_type(list(sfstream.receive("a.zarr", channel)), list[sfstream.Packet])
assert_type(list(sfstream.fuse_gateways([source], channel)), list[sfstream.Packet])
sfstream.to_file(packets, "a.jsonl").run()
packets.filter(bool).map(str).sink(print, flush=True).run()

sfstream.recieve  # attr-defined
source.chanelize(channel)  # attr-defined
packets.filter(bool).snik(print)  # attr-defined
detections.sync(coherrent=False)  # call-arg
detections.sync().combine_quasi_sf(metric="loud")  # arg-type
source.dechirp()  # misc
packets.map(lambda packet: packet.paylaod)  # attr-defined
sfstream.Radio("uhd", channel, gain=3)  # call-arg
"""


def test_mypy_passes_a_right_program_and_finds_each_mistake(tmp_path, request):
    script = SCRIPT + "".join(f"reveal_type(sfstream.{name})\n" for name in sfstream.__all__)
    (tmp_path / "program.py").write_text(script)
    # The project's own cache, which its mypy run has usually filled: a cold start takes half a minute.
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True).stdout
    found = re.findall(r"program\.py:(\d+): error: .*\[([\w-]+)\]", output)
    lines = enumerate(script.splitlines(), 1)
    assert found == [(str(number), line.partition("  # ")[2]) for number, line in lines if "  # " in line], output
    revealed = re.findall(r'Revealed type is "(.*)"', output)
    assert len(revealed) == len(sfstream.__all__) and "Any" not in revealed


def parameters_of(function):
    """Past `self` and the upstream: each one's name, kind, and whether it may be left out."""
    parameters = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default is not each.empty) for each in parameters][1:]


@pytest.mark.parametrize("name", BUILT_IN_OPERATORS)
def test_a_typed_method_matches_its_operator(name):
    operator = built_in_operator(name)
    stub = ast.parse((PACKAGE / "stream/chain.pyi").read_text())
    stub.body = [*stub.body[:-1], METHODS[name]]
    exec(compile(stub, "chain.pyi", "exec"), names := {"Chain": sfstream.Chain})
    typed, real = inspect.signature(names[name]), inspect.signature(operator, eval_str=True)
    skipped = 0 if "__init__" in vars(operator) else 1  # Operator's own takes other upstreams
    assert parameters_of(names[name]) == parameters_of(operator)[skipped:]
    for each in list(typed.parameters.values())[1:]:
        assert each.kind is each.VAR_POSITIONAL or each.annotation == real.parameters[each.name].annotation
    assert typed.parameters["self"].annotation == sfstream.Chain[operator.accepts]
    assert typed.return_annotation == sfstream.Chain[operator.emits]


def test_plain_streams_have_every_typed_method():
    assert [name for name in METHODS if not hasattr(Stream, name)] == []
