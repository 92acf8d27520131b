"""A loud packet is read without a search, and comes out as the thorough way would give it."""

from dataclasses import replace

import numpy as np
import pytest
from receiving import drain, on_air, outcomes, receive

import sfstream
from sfstream import Channel
from sfstream.kernels.reading import FORESEEN_GAIN
from sfstream.phy.chirps import chirp
from sfstream.phy.modem import Modem
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.rx.demodulation.combine_quasi_sf import CombineQuasiSf
from sfstream.rx.receiver import Receiver
from sfstream.rx.sync import acquisition, delimiter
from sfstream.rx.sync.sync import Sync
from sfstream.rx.tracking import direct_estimation, estimate_offsets, reading
from sfstream.sim.link import Impairments, noise

PAYLOAD = bytes(range(100, 112))
PACKETS = {
    "lora": transmission(PAYLOAD, "lora", sf=7, cr=5),
    "ldro": Transmission(Modem(9, cr=6, implicit_header=False, crc=True, ldro=True), PAYLOAD),
    "m0": transmission(PAYLOAD, sf=8, m=0),
    "m2": transmission(PAYLOAD, sf=10, m=2),
    "paper": transmission(PAYLOAD, sf=8, m=1, paper=True),
}


def heard(sent, impairments="crystal", snr_db=5, seed=0):
    return receive(*on_air(sent, snr_db, seed, impairments), Channel(sf=sent.modem.sf))


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} was needed"))


@pytest.mark.parametrize("name", PACKETS)
def test_no_frame_is_searched_for_and_no_track_is_followed(name, monkeypatch):
    forbid(monkeypatch, acquisition, "name_frame")
    forbid(monkeypatch, estimate_offsets, "estimate")
    forbid(monkeypatch, direct_estimation, "_modelled")
    assert outcomes(heard(PACKETS[name])) == [(PAYLOAD, None if name == "paper" else True)]


@pytest.mark.parametrize("name", PACKETS)
@pytest.mark.parametrize("tuning_ppm", [0, 15])
def test_both_ways_measure_alike(name, tuning_ppm, monkeypatch):
    impairments = Impairments(crystal_ppm=12, drift_hz_s=-60, tuning_ppm=tuning_ppm)
    (direct,) = heard(PACKETS[name], impairments)
    monkeypatch.setattr(delimiter, "readable_snr", lambda sf: np.inf)
    monkeypatch.setattr(direct_estimation, "readable_snr", lambda sf: np.inf)
    (thorough,) = heard(PACKETS[name], impairments)
    close = {"time_s": 1e-6, "duration_s": 1e-6, "snr_db": 0.3, "level_dbfs": 0.2, "cfo_hz": 3, "sfo_ppm": 4}
    close |= {"drift_hz_s": 3 / direct.duration_s, "error_probability": 1e-5}
    for field, value in vars(thorough).items():
        assert getattr(direct, field) == (pytest.approx(value, abs=close[field]) if field in close else value), field


def synchronised(sent, snr_db):
    source = sfstream.from_array(*on_air(sent, snr_db, 0, "crystal"))
    channel = Channel(sf=sent.modem.sf, protocols="lora" if sent.modem.crc else "sfusion")
    return source, source.channelize(channel).dechirp().window_accumulate().detect().sync()


@pytest.mark.parametrize("name", ["lora", "ldro", "m0", "m2"])
def test_the_values_that_were_read_stand_for_the_spectra(name):
    source, bursts = synchronised(PACKETS[name], 0)
    (plain,) = drain(source, bursts.estimate_offsets().combine_quasi_sf())
    (scored,) = CombineQuasiSf().process(replace(plain.burst, reading=None))
    assert isinstance(plain.burst.reading, np.ndarray)
    for own, other in zip([*plain.symbols, *plain.tail], [*scored.symbols, *scored.tail], strict=True):
        np.testing.assert_allclose(own, other, atol=0.01)


def test_chirps_that_noise_could_rival_are_scored_on_their_spectra(monkeypatch):
    forbid(monkeypatch, estimate_offsets, "estimate")
    source, bursts = synchronised(PACKETS["lora"], -7)
    (burst,) = drain(source, bursts.estimate_offsets())
    assert burst.reading is None


def test_no_payload_chirp_is_read_twice(monkeypatch):
    calls, read = [], reading.k.read
    monkeypatch.setattr(reading.k, "read", lambda *given: calls.append(given[4]) or read(*given))
    source, bursts = synchronised(PACKETS["lora"], 5)
    (burst,) = drain(source, bursts.estimate_offsets())
    are_payload = np.concatenate(calls)[:, reading.k.AT_CYCLES] != 0
    assert np.count_nonzero(are_payload) == burst.frame.chirp_count


@pytest.mark.parametrize("is_estimated", [False, True])
def test_a_step_of_the_users_voids_what_was_read(is_estimated):
    def spoilt(burst):
        (view,), iq = burst.views, burst.views[0].baseband.iq
        first = 2 * round(view.offsets.start_chip[view.preamble + 4]) - view.baseband.start
        iq[first:][: 2 * 128 * 16] = iq[first:][: 2 * 128 * 16].conj()
        return burst

    source, bursts = synchronised(PACKETS["lora"], 5)
    bursts = bursts.estimate_offsets().map(spoilt) if is_estimated else bursts.map(spoilt).estimate_offsets()
    assert [packet.verified for packet in drain(source, bursts.combine_quasi_sf().block_decode())] == [False]


@pytest.mark.parametrize("jump_hz", [-130, 100])
@pytest.mark.parametrize("place", [6.5, 7.5, 8.5, 9.5, 10.2, 11.5, 12.5, 15.5, 23.5])
def test_a_jump_anywhere_around_the_delimiter_is_survived(place, jump_hz):
    sent = transmission(PAYLOAD[:6], "lora", sf=12, cr=5, bandwidth_hz=125e3)
    impairments = Impairments(crystal_ppm=1, jump_hz=jump_hz, jump_s=place * 2**12 / 125e3)
    packets = receive(*on_air(sent, 5, 0, impairments), Channel(bandwidth_hz=125e3, protocols="lora"))
    assert outcomes(packets) == [(PAYLOAD[:6], True)]


@pytest.mark.parametrize("place", [3, 8, 9, 10, 11, 14])
def test_any_one_chirp_before_the_payload_may_fade(place):
    sent = PACKETS["lora"]
    samples, rate_hz = on_air(sent, 25, lead_s=0.01)
    samples[round(0.01 * rate_hz) + 256 * place :][:256] *= 0.003
    noisy = samples + 0.2 * np.random.default_rng(place).standard_normal(2 * len(samples)).view(complex)
    assert outcomes(receive(noisy, rate_hz, Channel(sf=7))) == [(PAYLOAD, True)]


@pytest.mark.parametrize("seed", range(4))
def test_a_packet_under_a_louder_one_that_stays_is_read_in_phase(seed, monkeypatch):
    """The louder one is another network's, so nothing is subtracted."""
    forbid(monkeypatch, estimate_offsets, "estimate")
    sent, other = transmission(PAYLOAD, "lora", sf=9, cr=5), Transmission(Modem(9, sync_word=0x34), bytes(range(60)))
    samples, rate_hz = on_air(sent, 10, seed, "crystal", lead_s=0.05)
    louder, _ = on_air(other, 40, seed + 10, "crystal", lead_s=0.003)
    gain = 1.6 * np.std(samples[round(0.06 * rate_hz) :][:9999]) / np.std(louder[round(0.06 * rate_hz) :][:9999])
    mixed = samples + gain * louder[: len(samples)]
    assert outcomes(receive(mixed, rate_hz, Channel(sf=9))) == [(PAYLOAD, True)]


def test_a_value_that_a_payload_repeats_starts_no_search(monkeypatch):
    forbid(monkeypatch, acquisition, "fit_preamble")
    rng, five = np.random.default_rng(1), np.tile(chirp(7), 5)
    samples = np.pad(five, 20_000) + 0.3 * rng.standard_normal(2 * (len(five) + 40_000)).view(complex)
    searched = []
    run = delimiter.DelimiterSearch.run
    monkeypatch.setattr(delimiter.DelimiterSearch, "run", lambda self: searched.append(self) or run(self))
    assert receive(samples, 500e3, Channel(sf=7, protocols="lora")) == []
    assert any(each.is_payload for each in searched)


@pytest.mark.parametrize("seed", range(6))
def test_a_packet_that_is_read_in_phase_keeps_its_loud_echo(seed, monkeypatch):
    """With a single path's gains, the decoder could not tell each value from the next."""
    sound_values = direct_estimation.sound_values

    def only_in_phase(reader, read, *rest):
        return sound_values(reader, read, *rest) if read.rows[:, FORESEEN_GAIN].any() else None

    monkeypatch.setattr(direct_estimation, "sound_values", only_in_phase)
    rng = np.random.default_rng(seed)
    sent = transmission(payload := rng.bytes(40), "lora", sf=9, cr=5)
    samples, rate_hz = on_air(sent, 60, seed, "crystal", oversample=8)
    samples = samples + np.roll(samples, rng.integers(8, 11)) * rng.uniform(0.9, 1) * np.exp(2j * np.pi * rng.random())
    samples = samples[::4] + noise(len(samples[::4]), 3, rate_hz / 4, 250e3, rng)
    (packet,) = receive(samples.astype(np.complex64), rate_hz / 4, Channel(sf=9))
    assert (packet.payload, packet.verified) == (payload, True) and len(packet.paths) > 1


@pytest.mark.parametrize("seed", range(88, 94))
def test_an_echo_that_outgrows_the_path_which_is_being_read(seed):
    rng = np.random.default_rng(seed)
    sent = transmission(payload := rng.bytes(60), "lora", sf=9, cr=5)
    samples, rate_hz = on_air(sent, 60, seed, "crystal", oversample=8, lead_s=0.01, trail_s=0.01)
    gains = np.minimum(np.linspace(0.7, 2, len(samples)), 1.05) * np.exp(2j * np.pi * rng.random())
    samples = (samples + np.roll(samples, 9) * gains)[::4]
    samples += noise(len(samples), 3, rate_hz / 4, 250e3, rng)
    (packet,) = receive(samples.astype(np.complex64), rate_hz / 4, Channel(sf=9))
    assert (packet.payload, packet.verified) == (payload, True) and len(packet.paths) > 1


def test_a_longer_detection_does_not_take_over_from_one_whose_delimiter_has_been_read(monkeypatch):
    """Its last chirps, which place a packet, are all payload."""
    sent = transmission(b"long enough to outlast the window", "lora", sf=7, cr=5)
    samples, _ = on_air(sent, 10, impairments="ideal", lead_s=100 * 128 / 250e3)
    found = [sfstream.Preamble(100 * 128, 8, 9.0, 40.0), sfstream.Preamble(92 * 128, 32, 2.5, 60.0)]
    sync, baseband = Receiver(Sync()), sfstream.Baseband(samples, 0, Channel(sf=7))
    searched, run = [], delimiter.DelimiterSearch.run
    monkeypatch.setattr(delimiter.DelimiterSearch, "run", lambda search: searched.append(search) or run(search))
    (burst,) = sync.run(sfstream.Detected(baseband, found))
    assert isinstance(burst.reading, reading.Begun) and len(searched) == 1
