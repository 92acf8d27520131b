"""Reading a packet's header from several gateways at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sfstream.protocols.frame import Frame
from sfstream.rx.channel import kinds_on
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.sync.identification import Identifier, winner
from sfstream.rx.tracking.track import Track

JOINT_LEADS = 24  # the work allowed: the gateways have already settled where the frame starts


class HeaderReading(NamedTuple):
    frame: Frame | None
    error_probability: float


def read_header(
    hypothesis: FrameHypothesis, tracks: Sequence[Track], heard: int, decoder: Decoder
) -> list[HeaderReading]:
    """From the first `heard` payload chirps of tracks that have all passed this kind of mask. Likeliest first."""
    certain = [replace(track, llr=0.0) for track in tracks]
    unrestricted = next(kind for kind in kinds_on(tracks[0].channel) if kind == hypothesis.kind)
    hypotheses = [replace(hypothesis, kind=unrestricted, llr=0.0)]
    guesses = Identifier(hypotheses, lambda _: certain, heard, decoder).guesses(JOINT_LEADS)
    best, odds = winner(guesses)
    if best is None:
        return []
    chance = 1 / (1 + math.exp(min(-odds, 100)))
    ranked = sorted((guess for guess in guesses if guess.frame), key=lambda guess: -guess.llr)
    return [HeaderReading(guess.frame, 1 - chance * math.exp(guess.llr - best.llr)) for guess in ranked]
