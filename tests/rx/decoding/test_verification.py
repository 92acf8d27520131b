"""The odds that a payload is wrong."""

import numpy as np
import pytest

from sfstream.phy import coding
from sfstream.phy.blocks import add_parity
from sfstream.phy.modem import Modem
from sfstream.protocols.lora import LoraFrame
from sfstream.rx.decoding.decoders import list_decode
from sfstream.rx.decoding.verification import VERIFIED, CheckTail, choose

MODEM, FRAME = Modem(12, cr=5), LoraFrame(12, 5, 6)


def verdict(*candidates):
    """For chirps that support each payload by its own log-likelihood."""
    soft = np.full((FRAME.chirp_count, 4096), -20, np.float32)
    for payload, llr in sorted(candidates, key=lambda candidate: candidate[1]):
        values = payload if isinstance(payload, list) else coding.encode(MODEM, payload)
        soft[np.arange(len(values)), values] = llr
    return choose(FRAME, [list_decode(soft[block.chirps], block) for block in FRAME.blocks], [])


def test_a_clear_packet_is_verified():
    payload, error, _ = verdict((b"abcdef", 8))
    assert payload == b"abcdef" and error < VERIFIED


def test_the_crc_picks_the_runner_up_when_the_best_fails_it():
    values, other = coding.encode(MODEM, b"abcdef"), coding.encode(MODEM, b"Xbcdef")
    spoiled = other[:8] + values[8:]
    assert not coding.decode(MODEM, spoiled, 6)[1]
    assert verdict((spoiled, 8), (b"abcdef", 7.9)).payload == b"abcdef"


def test_the_crcs_weak_spot_is_not_trusted():
    # An error in the last byte with the same error in the CRC is another sound packet, two chirps away.
    frame_values = [coding.encode(MODEM, payload) for payload in (b"abcdef", b"abcdeg")]
    assert sum(a != b for a, b in zip(*frame_values, strict=True)) <= 4
    assert verdict((b"abcdef", 8), (b"abcdeg", 7)).error_probability > 0.01


@pytest.mark.parametrize("length", [1, 2, 3, 16])
def test_blocks_that_hold_payload_and_crc_are_marked_weak(length):
    frame = LoraFrame(12, 5, length)
    crc_nibble = 5 + 2 * length
    assert [at for at, block in enumerate(frame.blocks) if block.check_bits] == [(crc_nibble + 2) // 12]


def test_a_doubtful_frame_counts_against_its_payload():
    soft = np.full((FRAME.chirp_count, 4096), -20, np.float32)
    soft[np.arange(FRAME.chirp_count), coding.encode(MODEM, b"abcdef")] = 8
    blocks = [list_decode(soft[block.chirps], block) for block in FRAME.blocks]
    assert choose(FRAME, blocks, [], 0.9).error_probability == pytest.approx(9 / 2**16, rel=0.01)


@pytest.mark.parametrize("gateways", [1, 4])
@pytest.mark.parametrize("columns", [5, 8])
def test_a_tail_earns_no_more_than_its_bits(columns, gateways):
    values, symbols = add_parity([5, 77, 100, 3], columns, 7, 7), np.full((columns, 128), -7.0 * gateways, np.float32)
    symbols[np.arange(columns), values] = np.log(128) * gateways
    assert CheckTail([symbols], 7).llrs(np.array([values]))[0] == pytest.approx(28 * np.log(2), abs=0.05)


@pytest.mark.parametrize("snr", [0.3, 2, 30])
@pytest.mark.parametrize("overconfidence", [1, 4])
@pytest.mark.parametrize("columns", [5, 6, 7, 8])
def test_a_wrong_payloads_tail_ratio_has_a_mean_of_one(columns, overconfidence, snr):
    """Over every codeword of 4-bit words, and also where interference makes the scores overconfident."""
    rng, every = np.random.default_rng(columns), np.indices((16,) * 4).reshape(4, -1)
    codewords = np.array(add_parity(list(every), columns, 4, 4)).T
    means = []
    for sent in codewords[rng.integers(len(codewords), size=8)]:
        symbols = rng.normal(size=(columns, 16)) * np.sqrt(2 * snr)
        symbols[np.arange(columns), sent] += 2 * snr
        symbols = np.maximum((symbols - symbols.max(axis=1, keepdims=True)) * overconfidence, -28).astype(np.float32)
        scores = symbols[np.arange(columns), codewords].sum(axis=1, dtype=float)
        best = CheckTail([symbols], 4).llrs(codewords[None, scores.argmax()])[0]
        means.append(np.exp(scores - scores.max() + best).mean())
    assert 0.5 < np.mean(means) < 1.5
