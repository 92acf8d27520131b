"""No output may replace a file that belongs to an input."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from recording_helpers import chunk_of, radio_iq, record

from sfstream import open_recording, to_zarr
from sfstream.cli import main
from sfstream.io.overwriting import check_apart
from sfstream.support.errors import SfstreamError


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record(Path("z.zarr"), [chunk_of(radio_iq(10))])
    for name in ("v.sigmf-data", "P.C16", "P.TXT", "named.cs16", "other.jsonl"):
        Path(name).write_bytes(bytes(40))
    facts = {"core:datatype": "ci16_le", "core:sample_rate": 1e6}
    Path("v.sigmf-meta").write_text(json.dumps({"global": facts}))
    Path("n.sigmf-meta").write_text(json.dumps({"global": facts | {"core:dataset": "named.cs16"}}))
    os.link("v.sigmf-data", "hard.cs16")
    os.link("z.zarr/iq0/c/0/0", "chunk.cs16")
    Path("soft.png").symlink_to("v.sigmf-meta")


@pytest.mark.parametrize(
    "names",
    [
        "v.sigmf-meta v.sigmf-data",
        "v.sigmf-data v.sigmf-meta",
        "v v.sigmf-data",
        "v.sigmf-meta hard.cs16",
        "v.sigmf-data soft.png",
        "n.sigmf-meta named.cs16",
        "P.C16 P.TXT",
        "z.zarr z.zarr/iq0/zarr.json",
        "z.zarr chunk.cs16",
        "z.zarr/iq0 z.zarr",
        "z.zarr/iq0 z.zarr/zarr.json",
    ],
)
def test_every_name_of_every_part_is_refused(names):
    source, output = map(Path, names.split())
    check_apart([source], map(Path, ["other.jsonl", "new.jsonl", os.devnull, "-"]))
    with pytest.raises(SfstreamError, match=f"{output} would replace the recording that is being read"):
        check_apart([Path("missing.cf32"), source], [Path("other.jsonl"), output])


@pytest.mark.parametrize("command", ["convert n.sigmf-meta named.cs16", "inspect v.sigmf-data -o soft.png"])
def test_force_does_not_help(capsys, command):
    assert main([*command.split(), "--force"]) == 1 and "would replace" in capsys.readouterr().err
    assert Path("named.cs16").read_bytes() == bytes(40) and Path("soft.png").is_symlink()


def test_nor_does_a_redirection():
    command = [sys.executable, "-m", "sfstream", "convert", "-", "named.cs16", "--format", "cs8", "--rate", "1M"]
    with Path("named.cs16").open("rb") as file:
        done = subprocess.run([*command, "--force"], stdin=file, capture_output=True, text=True)
    assert done.returncode == 1 and "standard input" in done.stderr and Path("named.cs16").stat().st_size == 40


def test_nor_overwrite_in_python():
    with pytest.raises(SfstreamError, match="would replace"):
        to_zarr(open_recording("z.zarr").map(lambda chunk: chunk), "z.zarr", integer=True, overwrite=True)
