"""Whatever the link does, a loud packet that a plain receiver gets is received. `draw(seed)` makes any one case."""

import math
from dataclasses import dataclass, replace

import numpy as np
import plain_receiver
import pytest
from receiving import on_air, outcomes, receive

from sfstream import Channel, Implicit
from sfstream.phy.modem import LDRO_ABOVE_S, Modem
from sfstream.protocols.sfusion import Mode
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.sim.link import Impairments, Ray, bury, draw_emission

SEEDS = range(150)
SF_SHARES = {7: 0.26, 8: 0.22, 9: 0.19, 10: 0.15, 11: 0.11, 12: 0.07}  # long chirps cost time
MOST_BYTES = {7: 40, 8: 40, 9: 40, 10: 30, 11: 16, 12: 10}
MOST_DOPPLER_HZ = {7: 80, 8: 40, 9: 20, 10: 20, 11: 20, 12: 20}


@dataclass(frozen=True)
class Case:
    samples: np.ndarray  # centred on the channel
    rate_hz: float
    channel: Channel
    payload: bytes
    checked: bool  # whether the packet carries a check
    description: str
    reference_gets: bool


def draw(seed):
    rng, notes = np.random.default_rng(seed), []
    payload, sent, channel, checked = _packet(rng, notes)
    bandwidth_hz, rate_hz = channel.bandwidth_hz, 2 * channel.bandwidth_hz
    emission = draw_emission(sent, rng, _impairments(sent, rng, notes), channel.freq_hz, 0.0)
    for chance, alter in ((0.25, _swing), (0.2, _retune), (0.5, _add_steady_path)):
        if rng.random() < chance:
            emission = alter(emission, rng, notes)

    least_db = -7.5 - 2.5 * (channel.sf - 7) + 6
    snr_db = rng.uniform(least_db, 30)
    lead = round((0.01 + rng.uniform(1, 6) * channel.chirp_s) * rate_hz)
    trail_s = 0.01 + 2 * channel.chirp_s
    samples = bury(emission.samples(rate_hz), snr_db, rate_hz, bandwidth_hz, rng, lead / rate_hz, trail_s)
    start_s = (lead - emission.late_samples) / rate_hz
    notes.append(f"SNR {snr_db:.1f} dB, from {start_s:.6f} s for {emission.duration_s:.3f} s")
    if rng.random() < 0.25:
        samples = _change_gain(samples, np.arange(len(samples)) / rate_hz - start_s, emission.duration_s, rng, notes)
    if rng.random() < 0.2:
        samples = _clip(samples, rng, notes)

    # Over the first chirp, since rough phase has no frequency at an instant.
    cycles = np.interp([0, channel.chirp_s], emission.seconds, emission.carrier_cycles)
    offset_hz = (cycles[1] - cycles[0]) / channel.chirp_s
    got = plain_receiver.gets(sent, samples, rate_hz, start_s, offset_hz, channel.freq_hz)
    return Case(samples, rate_hz, channel, payload, checked, "; ".join(notes), got)


def _packet(rng, notes):
    """A payload, its transmission, the channel that listens for it, and whether it carries a check."""
    sf, cr = int(rng.choice(list(SF_SHARES), p=list(SF_SHARES.values()))), int(rng.integers(5, 9))
    channel = Channel(float(rng.choice([433.92e6, 868.1e6])), float(rng.choice([125e3, 250e3])), sf)
    notes.append(f"SF{sf}, {channel.bandwidth_hz / 1e3:g} kHz at {channel.freq_hz / 1e6:g} MHz, 4/{cr}")
    if rng.random() < 0.25:
        m = int(rng.integers(3))
        payload = rng.bytes(int(rng.integers(1, min(MOST_BYTES[sf] >> m, Mode(sf, m, cr).capacity) + 1)))
        notes.append(f"SFusion m={m}, {len(payload)} bytes")
        return payload, transmission(payload, sf=sf, m=m, cr=cr, bandwidth_hz=channel.bandwidth_hz), channel, True

    payload, preamble = rng.bytes(int(rng.integers(1, MOST_BYTES[sf] + 1))), int(rng.integers(6, 21))
    implicit, crc, against_rule = (rng.random() < chance for chance in (0.25, 0.75, 0.25))
    ldro = (channel.chirp_s > LDRO_ABOVE_S) != against_rule
    modem = Modem(sf, channel.bandwidth_hz, cr, preamble, implicit_header=implicit, crc=crc, ldro=ldro)
    if implicit:
        channel = replace(channel, protocols=("lora",), implicit=Implicit(len(payload), cr, crc=crc))
    notes.append(f"LoRa, {len(payload)} bytes, {preamble=}, {implicit=}, {crc=}, {ldro=}")
    return payload, Transmission(modem, payload), channel, crc


def _impairments(sent, rng, notes):
    drawn = {"crystal_ppm": rng.uniform(-25, 25)}
    if rng.random() < 0.5:
        drawn["tuning_ppm"] = rng.uniform(-3, 3)
    if rng.random() < 0.5:
        drawn["drift_hz_s"] = rng.uniform(-400, 400)
        drawn["settling_s"] = math.inf if rng.random() < 0.5 else rng.uniform(0.1, 3)
    if rng.random() < 0.25:
        drawn |= {"jump_hz": rng.uniform(-130, 130), "jump_s": rng.uniform(0, sent.airtime_s)}
    if rng.random() < 0.35:
        drawn["phase_walk"] = 0.3 * 20 ** rng.random()
    if rng.random() < 0.35:
        drawn["doppler_hz"] = rng.uniform(0.2, MOST_DOPPLER_HZ[sent.modem.sf])
    if rng.random() < 0.3:
        drawn |= {"echo_s": rng.uniform(0.5e-6, 6e-6), "echoes": int(rng.integers(1, 4))}
    notes.append(", ".join(f"{name}={value:.3g}" for name, value in drawn.items()))
    return Impairments(**drawn)


def _swing(emission, rng, notes):
    size_hz, per_s, phase = rng.uniform(2, 20), rng.uniform(0.5, 4), rng.uniform(0, 2 * np.pi)
    notes.append(f"swings {size_hz:.1f} Hz, {per_s:.2f} times a second")
    return _detuned(emission, size_hz * np.sin(2 * np.pi * per_s * emission.seconds + phase))


def _retune(emission, rng, notes):
    """A tracker takes a Doppler ramp out in steps, and leaves a sawtooth."""
    ramp_hz_s, step_hz = rng.choice([-1, 1]) * rng.uniform(50, 400), rng.uniform(5, 100)
    notes.append(f"retuned by {step_hz:.0f} Hz along {ramp_hz_s:.0f} Hz/s")
    return _detuned(emission, step_hz * ((ramp_hz_s * emission.seconds / step_hz + rng.random()) % 1 - 0.5))


def _detuned(emission, error_hz):
    return replace(emission, carrier_cycles=emission.carrier_cycles + np.cumsum(error_hz) * emission.seconds[1])


def _add_steady_path(emission, rng, notes):
    """Makes Rayleigh fading Rician, at the same mean power."""
    direct, *echoes = emission.rays
    if direct.gain is None or direct.gain[0] == direct.gain[-1]:
        return emission
    k_db = rng.uniform(0, 12)
    notes.append(f"Rician, K {k_db:.1f} dB")
    scattered = 1 / (1 + 10 ** (k_db / 10))
    rays = [Ray(0.0, np.sqrt(1 - scattered) + np.sqrt(scattered) * direct.gain)]
    return replace(emission, rays=(*rays, *(Ray(ray.delay_s, np.sqrt(scattered) * ray.gain) for ray in echoes)))


def _change_gain(samples, seconds, duration_s, rng, notes):
    """As an AGC does: to the noise too."""
    change_db, at_s = rng.uniform(-25, 25), rng.uniform(0, duration_s)
    over_s = 1e-6 if rng.random() < 0.5 else rng.uniform(0.02, 1) * duration_s
    notes.append(f"gain {change_db:+.1f} dB, {at_s:.3f} s in, over {over_s:.3f} s")
    return (samples * 10 ** (np.interp(seconds, [at_s, at_s + over_s], [0, change_db]) / 20)).astype(np.complex64)


def _clip(samples, rng, notes):
    """As a converter does: I and Q each by itself."""
    parts, share = samples.view(np.float32), rng.uniform(0.1, 1.2)
    notes.append(f"clipped at {share:.2f} of the RMS")
    limit = np.float32(share * parts.std())
    return np.clip(parts, -limit, limit).view(np.complex64)


@pytest.mark.parametrize("seed", SEEDS)
def test_what_a_plain_receiver_gets_is_received_once_and_nothing_else_is(seed):
    case = draw(seed)
    heard = outcomes(receive(case.samples, case.rate_hz, case.channel, center_hz=case.channel.freq_hz))
    passed = [(payload, verified) for payload, verified in heard if verified is not False]
    right = [(case.payload, True if case.checked else None)]
    assert passed in ([], right), f"wrong or doubled: {case.description}"
    assert passed or not case.reference_gets, f"lost: {case.description}"


def test_the_plain_receiver_gets_most():
    """Otherwise the test above would ask little. A third of the seeds are enough to tell."""
    assert np.mean([draw(seed).reference_gets for seed in SEEDS[::3]]) > 0.7


@pytest.mark.parametrize("seed", range(24))
def test_a_peak_that_fading_echoes_move_past_half_way_to_the_next_value_is_mended(seed):
    rng, size, count = np.random.default_rng(seed), 2**12, 23
    sent = transmission(payload := rng.bytes(12), "lora", cr=5, bandwidth_hz=125e3)
    samples, rate_hz = on_air(sent, 5, seed, Impairments(), lead_s=0.0)
    windows = samples[round(2 * size * (sent.modem.preamble + 4.25)) :][: 2 * size * count].reshape(count, -1)
    moves = rng.uniform(-0.6, 0.6, count)  # in bins; values lie four apart
    moves[rng.integers(8, count)] = rng.choice([-2.6, 2.6])
    windows *= np.exp(2j * np.pi * (rng.random((count, 1)) + np.outer(moves, np.arange(2 * size) / (2 * size))))
    assert outcomes(receive(samples, rate_hz, Channel(bandwidth_hz=125e3))) == [(payload, True)]
