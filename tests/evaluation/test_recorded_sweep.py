"""`sweep --recording`, on simulated recordings whose truth is known."""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

import sfstream
from sfstream.cli.listening import Listening
from sfstream.cli.sweep_recording import Recordings
from sfstream.evaluation.hardware.advice import Advice
from sfstream.evaluation.hardware.carrier import describe_carrier
from sfstream.evaluation.hardware.model import extended
from sfstream.evaluation.hardware.modes import recorded_modes
from sfstream.evaluation.hardware.survey import survey
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import Result
from sfstream.evaluation.recorded_air import RecordedAir
from sfstream.evaluation.statistics import Interval
from sfstream.sim.link import Impairments

LORA = "--protocol lora --sf 7 --cr 4/5 --length 12"


@pytest.fixture
def run(run_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        done = run_command(*line.split())
        assert done.code == code, done.err
        return done

    return run


def table(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def modes_of(*paths, listening=None, **options):
    return recorded_modes(survey(*Recordings(list(map(Path, paths)), **options).open(listening or Listening())), Link())


def record(path, plans, snr_db=10, **options):
    air = sfstream.simulate(plans, snr_db, gap_s=0.05, **options)
    sfstream.to_zarr(air, path, integer=False)
    air.run()


def test_the_threshold_is_the_simulators_and_the_files_are_a_sweeps(run):
    run(f"simulate a.zarr {LORA} --snr 10 --packets 6 --gap 0.02 --rate 1.2M --center-freq 433.7M")
    out = run("sweep out --recording a.zarr --trials 48 --workers 0").out
    (row,) = table("out/threshold.csv")
    assert float(row["snr_db"]) == pytest.approx(float(row["simulated_snr_db"]), abs=0.8)
    assert float(row["snr_db"]) == pytest.approx(-11, abs=1) and row["packets"] == "6"
    assert sum(int(each["trials"]) for each in table("out/search.csv")) == 48
    assert {"search.png", "threshold.png", "phase.png"} <= {path.name for path in Path("out").iterdir()}
    assert "smooth" in out and "too short to judge" in out and "--max-ppm 22 --max-drift 90" in out


@pytest.mark.parametrize("extra", ["", "--phase-walk 12"])
def test_the_noise_that_is_there_counts(run, extra):
    run(f"simulate a.zarr --protocol lora --sf 10 --length 20 --snr -6 {extra}")
    (mode,) = modes_of("a.zarr")
    air = RecordedAir(mode.link.clips, -7.0, 0, 0)
    power = np.abs(np.concatenate([chunk.iq for chunk in air.chunks()]) / air.amplitude) ** 2
    start = round(2 * air.start_chip)
    assert power[:start].mean() == pytest.approx(2 * 10**0.7, rel=0.02)
    # The channel's filter has taken a little of the recorded noise from the band's edges.
    assert power[start + 4096 :][:100_000].mean() == pytest.approx(1 + 2 * 10**0.7, rel=0.1)
    assert mode.link.clips[0].takes[0].snr_db == pytest.approx(-6, abs=0.4)


def test_each_mode_gets_its_rows_through_any_pipeline(run):
    plans = [
        sfstream.plan(text, sf=8, **mode) for text in ("one", "three") for mode in ({"m": 1}, {"protocol": "lora"})
    ]
    record("a.zarr", plans)
    run("sweep out --recording a.zarr --sf 8 --pipeline paper --snr -30,0 --trials 4 --workers 0")
    rows = [(row["mode"].split(",")[0], row["reception"], row["simulated_reception"]) for row in table("out/sweep.csv")]
    assert rows == [(mode, share, share) for mode in ("lora SF8 4/8", "sfusion SF8+1 4/8") for share in "01"]


def test_recordings_are_gateways_that_may_start_at_different_times(run):
    run(f"simulate a.cf32 {LORA} --snr 10 --packets 3 --gap 0.1")
    run(f"simulate b.cf32 {LORA} --snr 3 --packets 3 --gap 0.1")
    np.fromfile("b.cf32", np.complex64)[200_000:].tofile("b.cf32")
    done = run("sweep out --recording a.cf32 b.cf32 --rate 1M --sf 7 --snr -11 --trials 6 --workers 0")
    assert "2 gateways" in done.out and "1 that were not loud at every gateway" in done.err
    assert table("out/sweep.csv")[0]["reception"] == "1"
    run(f"simulate b.cf32 {LORA} --snr 3 --seed 9 --force")
    assert "no packet is loud in all" in run("sweep o --recording a.cf32 --recording b.cf32 --rate 1M --sf 7", 1).err


def test_it_tells_offset_drift_and_jumps_and_which_limits_they_need(run):
    wild = Impairments(crystal_ppm=40, drift_hz_s=-300, settling_s=math.inf, jump_hz=120, jump_s=0.9)
    record("a.zarr", [sfstream.plan("abc", sf=11, m=3)], impairments=wild, exact=True)
    out = run("sweep out --recording a.zarr --sf 11 --snr -10 --trials 1 --workers 0").out
    (row,) = table("out/transmitter.csv")
    facts = [float(row[name]) for name in ("cfo_ppm", "drift_hz_s", "jumps", "largest_jump_hz", "phase_held_s")]
    assert facts == pytest.approx([40, -300, 1, 120, math.inf], rel=0.05)
    assert "carrier jumps" in out and "--max-ppm 50 --max-drift 350" in out


def test_a_rough_phase_is_named_and_given_to_the_simulator(run):
    run("simulate a.zarr --sf 9 --m 5 --length 1 --snr 0 --phase-walk 10 --gap 0.1")
    advice = Advice([mode.packets for mode in modes_of("a.zarr")])
    assert [search.link.m for search in advice.searches] == [*range(6)]
    radians = advice.searches[0].link.phase_noise(0.2, 3000, 1e-3, np.random.default_rng(1))
    assert np.std(radians[20:] - radians[:-20]) == pytest.approx(10 * 0.02**0.5, rel=0.3)
    figures = [Result(Interval(db, db - 1, db + 1), {}) for db in (-18, -20, -22, -23.2, -23.9, math.inf)]
    text = advice.text(dict(zip(advice.searches, figures, strict=True)), 60)
    assert 0.01 < float(re.search(r"rough: it held for about (\S+) s", text)[1]) < 0.04
    assert "m = 3 is the largest that pays" in text


@pytest.mark.parametrize("settling_s", [2.2, 7.0, math.inf])
def test_a_settling_crystal_in_noise_is_smooth(settling_s):
    seconds, rng = np.arange(470) * 0.016384, np.random.default_rng(1)
    cycles = Impairments(20, drift_hz_s=400, settling_s=settling_s, warm_up_hz=50).crystal_cycles(seconds, 434e6)
    carrier = describe_carrier(seconds, cycles + rng.normal(0, 0.22, 470) / (2 * np.pi), [], chirp_snr=10)
    assert carrier.held_s == math.inf and 300 < carrier.drift_hz_s < 410


def test_a_trace_goes_on_without_a_step():
    seconds = np.linspace(0, 1, 101)
    assert np.abs(np.diff(extended(seconds, np.sin(3 * seconds**2 + 1), np.arange(700) / 100), 2)).max() < 0.01


def test_a_clipped_packet_counts_with_its_harmonics_and_is_remarked_on(run):
    run(f"simulate a.cf32 {LORA} --snr 30 --gap 0.01 --rate 2M")
    np.clip(np.fromfile("a.cf32", np.float32) * 300, -1, 1).tofile("a.cf32")
    assert "Clipped: 1" in run("sweep out --recording a.cf32 --rate 2M --sf 7 --snr 0 --trials 1 --workers 0").err


@pytest.mark.parametrize(
    ("snr_db", "words", "cause"),
    [
        (-9, "--recording a.zarr", "too faint for this: its best packet has an SNR of -"),
        (10, "--recording a.zarr --duration 0.51", "no whole packet in its 0.51 s"),
        (0, "--recording a.zarr --snr 5", "too faint for that --snr"),
        (0, "--recording a.zarr a.zarr", "named twice"),
        (0, "--recording -", "cannot be a pipe"),
        (0, "--recording a.zarr --pipeline absent", "absent"),
    ],
)
def test_what_cannot_be_swept_says_why_and_writes_nothing(run, snr_db, words, cause):
    assert json.loads(run(f"simulate a.zarr {LORA} --snr {snr_db} --json").out)["time_s"] == 0.5
    assert cause in run(f"sweep out {words}", 1).err and not Path("out").exists()
