"""Reading a packet's header from several gateways at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sfstream.dsp.decide import by_column
from sfstream.dsp.decoders import list_decode
from sfstream.dsp.identify import Identifier, winner
from sfstream.dsp.reception import joint_soft
from sfstream.dsp.repertoire import Repertoire, either_ldro
from sfstream.dsp.synchronise import Lock
from sfstream.dsp.walk import walk
from sfstream.protocols.frame import Frame
from sfstream.protocols.lora import LoraFrame

SETTLED_DOUBT = 1e-3  # a frame this sure is not read again
FRAMES_TRIED = 3


class Reading(NamedTuple):
    frame: Frame | None
    doubt: float


def read_header(repertoire: Repertoire, locks: Sequence[Lock], heard: int) -> list[Reading]:
    """From the first `heard` payload chirps, likeliest first."""
    kinds, receptions = sorted({lock.sighting.kind for lock in locks}), [lock.reception for lock in locks]
    sightings = [locks[0].sighting._replace(kind=kind, evidence=0.0) for kind in kinds]
    guesses = Identifier(repertoire, sightings, lambda _: receptions, heard).guesses()
    best, margin = winner(guesses)
    if best is None:
        return []
    chance = 1 / (1 + math.exp(min(-margin, 100)))
    ranked = sorted((guess for guess in guesses if guess.frame), key=lambda guess: -guess.evidence)
    return [Reading(guess.frame, 1 - chance * math.exp(guess.evidence - best.evidence)) for guess in ranked]


def lora_contenders(readings: Sequence[Reading], chirp_s: float) -> list[Frame]:
    """The frames among which the CRC should choose, if there is a choice.

    Tracks that have only seen the preamble can stray by a bin, which looks just like the absence of LDRO.
    """
    best, doubt = readings[0]
    if not isinstance(best, LoraFrame):
        return []
    by_rule = next(iter(either_ldro(best, chirp_s)))
    others = [frame for frame, _ in readings if frame] if doubt > SETTLED_DOUBT else []
    frames = [frame for frame in dict.fromkeys([best, by_rule, *others]) if isinstance(frame, LoraFrame) and frame.crc]
    return list(frames[:FRAMES_TRIED]) if frames not in ([], [best]) else []


def is_sound(frame: Frame, locks: Sequence[Lock], spans: Sequence[float]) -> bool:
    """Whether the likeliest payload under this frame passes its check. `block_decode` still has the last word."""
    receptions = walk([lock.reception for lock in locks], frame, spans)
    softs = ((by_column(joint_soft(receptions, block.chirps), block.columns), block) for block in frame.blocks)
    return frame.read([list_decode(soft, block).values[0].tolist() for soft, block in softs]).sound
