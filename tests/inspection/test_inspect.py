"""Everything here is simulated."""

import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from recording_helpers import Scripted

from sfstream import Channel, Samples, open_recording
from sfstream.cli import inspect as command
from sfstream.inspection import observation as taps
from sfstream.inspection.activity import loudest_activity
from sfstream.inspection.diagnosis import diagnose
from sfstream.inspection.observation import Observation
from sfstream.inspection.picture import draw
from sfstream.inspection.timeline import Waterfall
from sfstream.io.pairs import RAW_TYPES, from_complex64
from sfstream.io.recordings.zarr_writer import to_zarr
from sfstream.phy import coding
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import Impairments, bury, noise, radiate

RATE_HZ, FREQ_HZ, BANDWIDTH_HZ, CANDIDATE_S = 500e3, 433.92e6, 125e3, 0.1
CHANNEL = Channel(FREQ_HZ, BANDWIDTH_HZ, 8)
OPTIONS = ("--rate", "500k", "--sf", 8, "--bw", "125k")


def sending(protocol="sfusion", **changes):
    return transmission(b"hello", protocol, **{"sf": 8, "m": 1, "bandwidth_hz": BANDWIDTH_HZ} | changes)


def air(sent, snr_db=0.0, crystal_ppm=0.0, offset_hz=0.0):
    rng = np.random.default_rng(1)
    signal = radiate(sent, RATE_HZ, rng, Impairments(crystal_ppm), offset_hz=offset_hz)
    return bury(signal, snr_db, RATE_HZ, sent.modem.bandwidth_hz, rng, CANDIDATE_S, CANDIDATE_S)


def only_noise(seconds):
    return noise(int(seconds * RATE_HZ), 0, RATE_HZ, RATE_HZ, np.random.default_rng(2))


def saved(folder, iq):
    iq.astype(np.complex64).tofile(folder / "in.cf32")
    return folder / "in.cf32"


def observed(path, channel=CHANNEL, **options):
    recording = open_recording(path, rate_hz=RATE_HZ, center_hz=FREQ_HZ, **options)
    observation = Observation(recording, [channel])
    recording.run()
    return recording, observation


def findings(path, channel=CHANNEL):
    return " ".join(diagnose(*observed(path, channel)))


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    sent = sending(m=3)
    return sent, observed(saved(tmp_path_factory.mktemp("weak"), air(sent, -17, crystal_ppm=10)))[1]


def test_the_track_is_the_crystals(weak):
    sent, observation = weak
    portrait = observation.portrait
    assert portrait.times_s[[0, -1]] == pytest.approx([CANDIDATE_S, CANDIDATE_S + sent.airtime_s], abs=0.005)
    assert portrait.carrier_hz == pytest.approx(10e-6 * FREQ_HZ, abs=15)
    assert portrait.delay_chips[-1] == pytest.approx(-10e-6 * sent.airtime_s * BANDWIDTH_HZ, abs=0.15)


def test_combining_lifts_the_symbol_that_was_sent(weak):
    sent, observation = weak
    portrait, first_superblock = observation.portrait, coding.encode(sent.modem, sent.fifo)[8:16]
    value = portrait.combined_llrs.argmax()
    assert portrait.copies == 8 and value in first_superblock[3:]  # after pilot and header
    assert np.sort(portrait.combined_llrs)[-1] - np.sort(portrait.combined_llrs)[-2] > 20
    assert 2 < portrait.chirp_power[value] < 12  # 2^8 at -17 dB is 5.1, and the noise adds 1


def test_both_detector_stages_peak_in_the_preamble(weak):
    sent, observation = weak
    for peaks in (observation.candidates, observation.preambles):
        assert (
            CANDIDATE_S
            < peaks.times_s[np.nanargmax(peaks.values)]
            < CANDIDATE_S + sent.modem.preamble * CHANNEL.chirp_s
        )


def test_the_picture_marks_the_packet_and_draws_the_taps(weak):
    sent, observation = weak
    waterfall, _, carrier, before, timing, after, _ = draw("in.cf32", observation, []).get_axes()
    (box,) = waterfall.patches
    assert (box.get_x(), box.get_width()) == pytest.approx((CANDIDATE_S, sent.airtime_s), abs=0.005)
    assert box.get_y() + box.get_height() / 2 == pytest.approx(FREQ_HZ * (1 + 10e-6) / 1e6, abs=1e-4)
    portrait = observation.portrait
    shown = portrait.carrier_hz, portrait.chirp_power, portrait.delay_chips, portrait.combined_llrs
    for axes, values in zip((carrier, before, timing, after), shown, strict=True):
        assert np.array_equal(axes.lines[0].get_ydata(), values)


def test_the_waterfall_places_a_tone_across_a_gap_and_a_retune(tmp_path):
    tone = (0.5 * np.exp(2j * np.pi * np.arange(100_000) / 8)).astype(np.complex64)
    source = Scripted([Samples(tone, 0, RATE_HZ, FREQ_HZ), Samples(tone, 200_000, RATE_HZ, FREQ_HZ + RATE_HZ / 8)])
    to_zarr(source, tmp_path / "a.zarr", integer=False)
    source.run()
    waterfall = Waterfall(recording := open_recording(tmp_path / "a.zarr"))
    for chunk in recording.chunks():
        waterfall.add(chunk)
    first, middle, last = waterfall.power[[0, len(waterfall.power) // 2, -2]]
    assert list(waterfall.freqs_hz[[first.argmax(), last.argmax()]] - FREQ_HZ) == [RATE_HZ / 8, RATE_HZ / 4]
    assert first.sum() == pytest.approx(0.25, rel=0.01) and np.isnan(middle).all()


def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(taps, "MOST_PACKETS", 3)
    once = air(sending())
    path, peaks = saved(tmp_path, np.tile(once, 30)), []
    for repeats in (10, 30):
        tracemalloc.start()
        observation = observed(path, duration_s=repeats * len(once) / RATE_HZ)[1]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (observation.count, len(observation.packets)) == (repeats, 3)
    assert peaks[1] < 1.15 * peaks[0]


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: air(sending(sf=9)), "--sf 9"),
        (lambda: air(sending("lora", sf=9, bandwidth_hz=250e3)), "--bw 250k --sf 9"),
        (lambda: air(sending("lora")).conj(), "--invert-iq"),
        (lambda: air(sending("lora", sync_word=0x34)), "--sync-word 0x34"),
        (lambda: air(sending("lora", sf=7), 10, offset_hz=150e3), "--center-freq 433.92M --freq 434.07M --sf 7"),
    ],
    ids=["sf", "bandwidth", "inverted", "sync word", "frequency"],
)
def test_the_advice_works(run_command, tmp_path, monkeypatch, make, advice):
    monkeypatch.setattr("sfstream.inspection.picture.png", lambda *_: b"")
    path = saved(tmp_path, make())
    done = run_command("inspect", path, *OPTIONS, "-o", tmp_path / "a.png")
    assert done.code == 0 and done.out.startswith("0 packets") and f"Try {advice}\n" in done.out
    heard = json.loads(run_command("replay", path, *OPTIONS, *advice.split(), "--json").out)
    assert (heard["payload"], heard["verified"]) == (b"hello".hex(), True)


@pytest.mark.parametrize(
    ("offset_hz", "mirror", "given", "advice"),
    [
        (0, False, "--rate 480k", "Try --rate 500k\n"),
        (150e3, False, "--rate 1M --freq 434.07M", "Try --rate 500k\n"),
        (0, False, "--rate 1M", "give --rate 500k and leave --bw as it is"),
        (150e3, True, "--rate 500k --freq 434.07M", "Try --swap-iq\n"),
        (150e3, False, "--rate 500k --freq 434.07M --swap-iq", "Try without --swap-iq\n"),
        (150e3, True, "--rate 500k --freq 434.07M --swap-iq", '"hello"'),
    ],
)
def test_a_wrong_rate_and_swapped_iq_are_named(run_command, tmp_path, monkeypatch, offset_hz, mirror, given, advice):
    monkeypatch.setattr("sfstream.inspection.picture.png", lambda *_: b"")
    iq = air(sending("lora"), 5, offset_hz=offset_hz)
    path = saved(tmp_path, iq.imag + 1j * iq.real if mirror else iq)
    done = run_command(
        "inspect", path, *OPTIONS[2:], "--center-freq", "433.92M", *given.split(), "-o", tmp_path / "a.png"
    )
    assert done.code == 0 and advice in done.out


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("true", "given"), [("cf32", "cs16"), ("cu8", "cf32")])
def test_a_wrong_format_is_named(run_command, tmp_path, true, given):
    from_complex64(air(sending("lora")) / 20, RAW_TYPES[true]).tofile(path := tmp_path / f"in.{given}")
    done = run_command("inspect", path, *OPTIONS, "-o", tmp_path / "a.png")
    assert done.code == 0 and done.out.endswith(f"look like {true}, not {given}: try --format {true}\n")


@pytest.mark.parametrize(("sf", "said"), [(8, "give --bw 125k\n"), (12, "Try --bw 125k --sf 8\n")])
def test_a_low_rate_needs_no_bandwidth(run_command, tmp_path, monkeypatch, sf, said):
    monkeypatch.setattr("sfstream.inspection.picture.png", lambda *_: b"")
    rng = np.random.default_rng(1)
    iq = bury(
        radiate(sending("lora"), 192e3, rng, Impairments()), 5, 192e3, BANDWIDTH_HZ, rng, CANDIDATE_S, CANDIDATE_S
    )
    done = run_command("inspect", saved(tmp_path, iq), "--rate", "192k", "--sf", sf, "-o", tmp_path / "a.png")
    assert done.code == 0 and done.out.endswith(said)


def test_a_flag_too_many_is_named(tmp_path):
    said = findings(saved(tmp_path, air(sending("lora"))), replace(CHANNEL, inverted=True))
    assert said.endswith("Try without --invert-iq")


def test_a_preamble_without_a_header_is_reported_at_its_own_sf(tmp_path):
    said = findings(saved(tmp_path, air(sending("lora", sf=9, implicit=True))))
    assert "There is a preamble near 0.1" in said and "SF9, 125 kHz. Try --sf 9" in said and "--implicit" in said


def test_a_cut_packet_is_reported_as_failed(tmp_path):
    sent = sending("lora")
    iq = air(sent, 5)
    cut = int((CANDIDATE_S + 0.7 * sent.airtime_s) * RATE_HZ)
    iq[cut:] = only_noise(1)[: len(iq) - cut]
    assert "Every packet failed its check" in findings(saved(tmp_path, iq))


def test_noise_and_a_dc_spike_are_no_signal(tmp_path):
    recording, observation = observed(saved(tmp_path, only_noise(0.5) + 0.5))
    assert loudest_activity(observation.waterfall) is None
    said = " ".join(diagnose(recording, observation))
    assert said.startswith("No clear preamble from 0.0 to 0.5 s, at SF5 to 12, 7.812 to 500 kHz") and "Try" not in said


@pytest.mark.parametrize(("gain", "said"), [(100, "are clipped"), (10, ""), (0.25, "higher --gain")])
def test_a_wrong_gain_is_reported_even_if_packets_decode(tmp_path, gain, said):
    np.rint(air(sending()).view(np.float32) * gain).clip(-128, 127).astype(np.int8).tofile(tmp_path / "in.cs8")
    heard = findings(tmp_path / "in.cs8")
    assert said in heard and bool(said) == bool(heard)


@pytest.mark.parametrize("count", [10, 100_000])
def test_silence_is_named_and_drawn(run_command, tmp_path, count):
    done = run_command("inspect", saved(tmp_path, np.zeros(count)), *OPTIONS, "-o", tmp_path / "a.png")
    assert done.code == 0 and "The recording is silent" in done.out and Image.open(tmp_path / "a.png").width == 1100


def test_the_picture_takes_the_recordings_name_and_overwrites_nothing(run_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ("inspect", saved(tmp_path, air(sending()) * 1e-20).rename("$x^$.cf32"), *OPTIONS)
    (picture := tmp_path / "$x^$.png").write_text("precious")
    done = run_command(*words)
    assert done.code == 1 and "--force" in done.err and picture.read_text() == "precious"
    done = run_command(*words, "--force")
    assert done.code == 0 and '"hello"' in done.out and Image.open(picture).size == (1100, 1080)


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["-"], "pipe"), (["none.cf32"], "does not exist"), (["in.cf32", "-o", "a.jpg"], "must end in .png")],
)
def test_bad_input(run_command, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, np.ones(100))
    done = run_command("inspect", *words, *OPTIONS)
    assert done.code == 1 and cause in done.err and not list(tmp_path.glob("*.png"))


def test_a_missing_matplotlib_is_named(run_command, monkeypatch):
    monkeypatch.setattr(command, "find_spec", lambda name: None)
    done = run_command("inspect", "in.cf32")
    assert done.code == 1 and "pip install 'sfstream[plot]'" in done.err


def test_help_loads_nothing_heavy():
    script = "import sys; from sfstream.cli import main; main(['inspect', '--help']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "--output" in loaded and not {"numpy", "matplotlib", "streamz"} & set(loaded)
