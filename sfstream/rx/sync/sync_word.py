"""The sync word of a loud packet, from the two chirps' own peaks."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from sfstream.phy.chirps import sync_values
from sfstream.rx.channel import Channel
from sfstream.rx.tracking.reading import SYNC_STRIDE, jump_reach, readable_snr


class SyncWord(NamedTuple):
    number: int
    values: tuple[int, ...]
    jump_bins: float  # by which the carrier has left the preamble's line at its end


def read_sync_word(tones: Sequence[float], snrs: Sequence[float], channel: Channel) -> SyncWord | None:
    """`tones` are in bins from the preamble's line. A word that is listened for may have a faded chirp, or a jump."""
    size, clear = 2**channel.sf, [at for at in range(2) if snrs[at] > readable_snr(channel.sf)]
    nearest = [round(tone / SYNC_STRIDE) % (size // SYNC_STRIDE) % 16 for tone in tones]
    for words in (channel.sync_words or (), [nearest[0] << 4 | nearest[1]] * (len(clear) == 2)):
        fits = []
        for word in words:
            for values in product(*(sync_values(nibble, channel.sf) for nibble in divmod(word, 16))):
                misses = [0.0, *((tones[at] - values[at] + size / 2) % size - size / 2 for at in clear)]
                fits.append((max(map(abs, misses)), SyncWord(word, values, misses[-1])))
        if fits and min(fits)[0] <= max(SYNC_STRIDE / 2, jump_reach(channel)):
            return min(fits)[1]
    return None
