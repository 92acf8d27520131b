"""How long to listen, and how hard to search, before a frame is named."""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.rx import work
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.sync.identification import DECISIVE_LLR, Guess, Identifier, winner
from sfstream.rx.tracking.track import Track

FEWEST_COPIES, MOST_COPIES = 2, 32  # of an eight-chirp block, heard before a frame is named
AMPLE_SNR, FUTILE_SNR = 12.0, 150.0  # of a column: enough to try to decode it, and too much for more to help
FEWEST_LEADS, MOST_LEADS, LEADS_PER_SIGNIFICANCE = 15, 120, 5.0  # a likely false alarm gets little work
# At this SNR a mask earns an LLR of about 20, so where none shows, the preamble has very likely lost its packet.
CLEAR_MASK_SNR, MOST_MASKLESS_LEADS = 2.5, 8

Tracks = Callable[[FrameHypothesis], Sequence[Track]]  # each gateway's, through that mask
# Waits for so many payload chirps. Gives no tracks if those add nothing: a gap, the stream's end, or no news.
Listen = Callable[[int], Generator[int, None, Tracks | None]]


class Named(NamedTuple):
    guess: Guess
    error_probability: float


def name_frame(
    hypotheses: Sequence[FrameHypothesis], snr: float, significance: float, listen: Listen, decoder: Decoder
) -> Generator[int, None, Named | None]:
    """Listens for twice as long each time, until one frame leads or more would not help."""
    best, repeats, copies = hypotheses[0], any(each.kind.modes for each in hypotheses), FEWEST_COPIES
    while repeats and copies < MOST_COPIES and copies * snr < AMPLE_SNR:
        copies *= 2
    budget = round(min(MOST_LEADS, max(FEWEST_LEADS, LEADS_PER_SIGNIFICANCE * significance)))
    budget = min(budget, MOST_MASKLESS_LEADS) if best.fit.snr > CLEAR_MASK_SNR and best.llr < 0 else budget
    guess, lead = None, -math.inf
    while True:
        heard, copies = FIRST_BLOCK_CHIRPS * (1 + copies), 2 * copies
        if tracks := (yield from listen(heard)):
            guess, lead = winner(Identifier(hypotheses, tracks, heard, decoder).guesses(budget))
        is_whole = guess and guess.first and guess.first.block.chirps.stop <= heard
        # A step that has used all its work may be the last that the channel can pay for.
        is_whole = is_whole and guess and (guess.llr > best.llr or (lead > 0 and not work.is_allowed()))
        guess = guess if guess and guess.llr >= 0 else None
        # Only a packet well above its threshold has more copies than were heard, and its preamble is beyond doubt.
        may_go_on = repeats and (guess or significance > DECISIVE_LLR)
        if lead >= DECISIVE_LLR or is_whole or not may_go_on or copies > MOST_COPIES or copies * snr > FUTILE_SNR:
            return Named(guess, 1 / (1 + math.exp(min(lead, 100)))) if guess else None
