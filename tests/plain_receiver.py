"""A textbook LoRa receiver, as a yardstick. It shares no code with `sfstream.rx`.

It is told the modem's settings, the packet's length, its start and the carrier offset there. The rest it must follow.
"""

import numpy as np

from sfstream.phy import coding
from sfstream.phy.blocks import encode_block, value_to_word
from sfstream.phy.chirps import chirp
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS, delimiter_chips

LOOP_GAINS = (0.2, 0.6)
PADDING = 4  # points of the FFT in a bin, for the loop's sake
FINE = 4  # samples in a chip, between which a straight line will do


def gets(sent, samples, rate_hz, start_s, offset_hz, freq_hz):
    """Whether the FIFO bytes of this `Transmission` come out right, and its header and CRC too, at either gain."""
    modem, length = sent.modem, len(sent.fifo)
    chirps = _dechirped(modem, length, samples, rate_hz, start_s, offset_hz, freq_hz)
    return any(
        coding.decode(modem, _corrected(modem, _values(modem, chirps, gain)), length) == (sent.fifo, True)
        for gain in LOOP_GAINS
    )


def _dechirped(modem, length, samples, rate_hz, start_s, offset_hz, freq_hz):
    """A row for each chirp of the preamble and the payload, at one sample a chip."""
    size = 2**modem.sf
    count = -(-len(samples) // 4096) * 4096  # a quick length
    spectrum = np.fft.fft(samples * np.exp(-2j * np.pi * offset_hz / rate_hz * np.arange(len(samples))), count)
    edge = round(count * modem.bandwidth_hz / rate_hz / 2)
    band = np.zeros(2 * edge * FINE, np.complex64)
    band[:edge], band[-edge:] = spectrum[:edge], spectrum[-edge:]
    starts = size * np.arange(modem.preamble + modem.payload_chirps(length))
    starts[modem.preamble :] += delimiter_chips(modem.sf)
    # One crystal makes both carrier and clock, so the offset tells the chip rate.
    seconds = start_s + (starts[:, None] + np.arange(size)) / (modem.bandwidth_hz * (1 + offset_hz / freq_hz))
    chips = np.interp(seconds * rate_hz * len(band) / count, np.arange(len(band)), np.fft.ifft(band))
    return chips * chirp(modem.sf, samples_per_chip=1).conj()


def _values(modem, chirps, gain):
    """The payload's chirp values, while a second-order loop keeps the peaks on their grid."""
    size = 2**modem.sf
    turns = -2j * np.pi * np.arange(size) / size
    values, offset, slope = [], 0.0, 0.0  # in bins, and bins a chirp
    for index, row in enumerate(chirps, -modem.preamble):
        if index == 0:
            offset += slope * delimiter_chips(modem.sf) / size
        peak = np.argmax(abs(np.fft.fft(row * np.exp(turns * offset), PADDING * size))) / PADDING
        grid = size if index < 0 else 4 if modem.ldro or index < FIRST_BLOCK_CHIRPS else 1
        value = grid * round(peak / grid)
        error = np.clip(peak - value, -2, 2)  # a preamble chirp lost in a fade peaks anywhere
        slope += gain**2 / (2 - gain) * error
        offset += gain * error + slope
        values.append(value % size)
    return values[modem.preamble :]


def _corrected(modem, values):
    corrected = _nearest_block(values[:FIRST_BLOCK_CHIRPS], modem.first_rows, modem.sf)
    for start in range(FIRST_BLOCK_CHIRPS, len(values), modem.cr):
        corrected += _nearest_block(values[start : start + modem.cr], modem.block_rows, modem.sf)
    return corrected


def _nearest_block(values, rows, sf):
    """Hard Hamming decoding. Of equally near codewords, as at 4/5 and 4/6, the one with the data bits heard wins."""
    heard = _bits(values, rows, sf)
    codewords = np.array([_bits(encode_block([nibble], len(values), sf), 1, sf)[0] for nibble in range(16)])
    weights = np.where(np.arange(len(values)) < 4, 11, 10)
    nibbles = np.argmin((heard[:, None] != codewords) @ weights, axis=1)
    return encode_block(nibbles.tolist(), len(values), sf)


def _bits(values, rows, sf):
    """A codeword in each row."""
    words = np.array([value_to_word(value, column, rows, sf) for column, value in enumerate(values)])
    return words >> np.arange(rows)[:, None] & 1
