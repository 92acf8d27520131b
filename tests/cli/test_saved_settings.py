"""A recording remembers what was listened for."""

import json

import numpy as np
import pytest

from sfstream import Channel, Implicit, from_array, open_recording, to_zarr
from sfstream.cli.listening import Listening, Preset
from sfstream.cli.tuning import tune_recording

HEADERLESS = Listening(sf=[8], bw=125e3, implicit=True, length=5, m=1, cr=6)


@pytest.fixture
def noting(tmp_path):
    def noting(note):
        source = from_array(np.ones(1000), 1e6, 868e6)
        to_zarr(source, tmp_path / "a.zarr", integer=False, settings={"listening": note})
        source.run()
        return open_recording(tmp_path / "a.zarr")

    return noting


def note_of(listening):
    return listening.remembered(listening.channels([868.1e6]))


@pytest.mark.parametrize(
    "listening",
    [
        Listening(freq=[868.1e6, 868.3e6], preset=Preset(("lora",), 125e3, (7, 9), 0x34, inverted=True)),
        Listening(sync_word=[-1], bw=7.8e3),
        Listening(sync_word=[0, 0x34]),
        Listening(implicit=True, length=9, no_crc=True, cr=5),
        Listening(protocol=["lora"], implicit=True, length=200),
        Listening(protocol=["ostinato"], length=9),
        Listening(implicit=True, length=9, m=0),
        Listening(ldro="on"),
        Listening(ldro="off"),
        HEADERLESS,
    ],
)
def test_everything_comes_back(noting, listening):
    assert tune_recording(Listening(), noting(note_of(listening))).channels == listening.channels([868.1e6])


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (Listening(sf=[9], freq=[868.2e6]), Channel(868.2e6, 125e3, 9, implicit=Implicit(5, 6, 1))),
        (Listening(length=7, m=0), Channel(868.1e6, 125e3, 8, implicit=Implicit(7, 6, 0))),
        (Listening(protocol=["lora"]), Channel(868.1e6, 125e3, 8, ("lora",))),
        (Listening(implicit=True, length=4, no_crc=True), Channel(868.1e6, 125e3, 8, implicit=Implicit(4, crc=False))),
        (Listening(preset=Preset()), Channel(868.1e6)),
    ],
)
def test_what_the_user_gives_has_its_way(noting, given, expected):
    assert tune_recording(given, noting(note_of(HEADERLESS))).channels == [expected]


@pytest.mark.parametrize(
    "note",
    [
        "text",
        None,
        {"sfs": [99]},
        {"sfs": 7},
        {"sfs": [7.0]},
        {"sfs": [7, 8], "freqs_hz": [868e6 + n for n in range(100)]},
        {"bandwidth_hz": 10**400},
        {"freqs_hz": [[]]},
        {"protocols": ["\x1b[2J"]},
        {"sync_words": [None]},
        {"implicit": {"length": 5, "m": 10**9}},
        {"implicit": []},
    ],
)
def test_a_note_that_makes_no_sense_is_ignored_with_a_warning(noting, caplog, note):
    assert tune_recording(Listening(), noting(note)).channels == [Channel(868e6)]
    assert "ignoring its note" in caplog.text


def test_a_noted_pipeline_is_named_and_not_run(noting, run_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("not a pipeline")
    noting(note_of(Listening(sf=[7], pipeline="/home/someone/mine.toml")))
    done = run_command("replay", "a.zarr")
    assert done.code == 0 and "--pipeline 'mine.toml', which is used only if you give it" in done.err


def payloads(done):
    assert done.code == 0, done.err
    return [bytes.fromhex(json.loads(line)["payload"]) for line in done.out.splitlines()]


def test_simulated_recordings_note_their_settings_and_no_truth(run_command, tmp_path):
    a, b, c = tmp_path / "a.zarr", tmp_path / "b.sigmf-meta", tmp_path / "c.zarr"
    common = ["--text", "secret", "--snr", "0dB", "--gap", "50ms", "--bw", "125k", "--m", 1, "--crystal", "5ppm"]
    run_command("simulate", a, *common, "--sf", "SF7", "--sync-word", "0x3444", "--doppler", "0Hz")
    run_command("simulate", b, *common, "--sf", 8, "--implicit")
    run_command("simulate", c, *common, "--sf", 7, "--sync-word", "0x34", "--seed", 1)
    assert open_recording(a).settings["listening"] == note_of(Listening([433.92e6], 125e3, [7], sync_word=[0x34]))
    several = run_command("replay", a, b, c, "--json")
    assert payloads(several) == [b"secret"] * 3
    assert several.err.count("Listening for") == 2 and f"In {a} and 1 more file:" in several.err
    assert payloads(run_command("fuse", a, c, "--json")) == [b"secret"]


def test_plain_replay_hears_what_live_heard(run_command, soapy_driver, tmp_path):
    air, recording, options = tmp_path / "air.cf32", tmp_path / "a.zarr", ["--sf", 7, "--bw", "125k", "--rate", "1M"]
    run_command("simulate", air, *options, "--text", "again", "--snr", 5, "--gap", 0.1, "--protocol", "lora")
    device = ["--device", f"sftest,speed=0,file={air}", "--duration", "250ms"]
    live = run_command("live", *device, *options, "--record", recording, "--json")
    assert payloads(live) == [b"again"] and "Assumed: 433.92 MHz, the default" in live.err
    replay = run_command("replay", recording, "--json")
    assert payloads(replay) == [b"again"] and "From the recording: --freq 433.92M --sf 7 --bw 125k" in replay.err
