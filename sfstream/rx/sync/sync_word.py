"""The sync word of a loud packet, from the two chirps' own peaks."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from sfstream.kernels.reading import AT_VALUE, RIVAL_RATIO
from sfstream.phy.chirps import sync_values
from sfstream.rx.channel import Channel
from sfstream.rx.tracking.reading import SYNC_STRIDE, Lock, Reader, jump_reach, readable_snr, run_of


class SyncWord(NamedTuple):
    number: int
    values: tuple[int, ...]
    jump_bins: float  # by which the carrier has left the preamble's line at its end


def is_wanted(word: int, channel: Channel) -> bool:
    return channel.sync_words is None or word in channel.sync_words


def _forms(words: Sequence[int], sf: int) -> Iterator[tuple[int, tuple[int, ...]]]:
    for word in words:
        for values in product(*(sync_values(nibble, sf) for nibble in divmod(word, 16))):
            yield word, values


def hidden_sync_word(reader: Reader, lock: Lock, first: int, snr: float) -> SyncWord | None:
    """One that is listened for, and whose chirps are in their places at this SNR, whatever other peaks there are."""
    channel = reader.baseband.channel
    chirps = run_of(range(first, first + 2), 2**channel.sf)
    for word, values in _forms(channel.sync_words or (), channel.sf):
        chirps[:, AT_VALUE] = values
        reading = reader.read(lock, chirps, snr)
        if reading.snrs.min() > snr / RIVAL_RATIO and abs(reading.offsets.cfo_bins - lock.cfo_bins).max() < 1:
            return SyncWord(word, values, 0.0)
    return None


def read_sync_word(tones: Sequence[float], snrs: Sequence[float], channel: Channel) -> SyncWord | None:
    """`tones` are in bins from the preamble's line. A word that is listened for may have a faded chirp, or a jump."""
    size, clear = 2**channel.sf, [at for at in range(2) if snrs[at] > readable_snr(channel.sf)]
    nearest = [round(tone / SYNC_STRIDE) % (size // SYNC_STRIDE) % 16 for tone in tones]
    for words in (channel.sync_words or (), [nearest[0] << 4 | nearest[1]] * (len(clear) == 2)):
        fits = []
        for word, values in _forms(words, channel.sf):
            misses = [0.0, *((tones[at] - values[at] + size / 2) % size - size / 2 for at in clear)]
            fits.append((max(map(abs, misses)), SyncWord(word, values, misses[-1])))
        if fits and min(fits)[0] <= max(SYNC_STRIDE / 2, jump_reach(channel)):
            return min(fits)[1]
    return None
