"""What a measurement is about: a kind of packet, a channel and a receiver."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfstream.pipeline import Pipeline, load_pipeline, shipped_pipelines
from sfstream.protocols.implicit import Implicit
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.rx.channel import Channel
from sfstream.sim.link import CHANNELS, Impairments
from sfstream.support.errors import require

MAX_GATEWAYS = 16

Override = tuple[str, str, Any]  # operator, parameter, value


def portable_pipeline(pipeline: str) -> str:
    """A worker may have another working directory."""
    return pipeline if pipeline in shipped_pipelines() else str(Path(pipeline).absolute())


@dataclass(frozen=True)
class Link:
    protocol: str = "sfusion"
    sf: int = 12
    m: int = 3
    cr: int = 8
    length: int = 3
    bandwidth_hz: float = 250e3
    paper: bool = False
    implicit: bool = False
    channel: str = "crystal"
    gateways: int = 1
    pipeline: str = "default"
    overrides: tuple[Override, ...] = ()
    detection_only: bool = False  # stop after the preamble and `detect`, which is far cheaper
    max_ppm: float = Channel.max_ppm
    max_drift_hz_s: float = Channel.max_drift_hz_s

    def check(self) -> None:
        require(self.channel in CHANNELS, f"unknown --channel {self.channel!r}; choose one of {', '.join(CHANNELS)}")
        require(1 <= self.gateways <= MAX_GATEWAYS, f"--gateways must be 1 to {MAX_GATEWAYS}, not {self.gateways}")
        require(self.protocol != "lora" or not self.m, "standard LoRa repeats nothing: leave out --m")
        require(self.protocol == "sfusion" or not self.paper, "--paper describes an SFusion packet; leave it out")
        self.send(bytes(self.length))

    @property
    def impairments(self) -> Impairments:
        """The limits within which each packet draws its own."""
        return CHANNELS[self.channel]

    def phase_noise(self, walk: float, count: int, step_s: float, rng: np.random.Generator) -> np.ndarray:
        """In radians, at `count` times that are `step_s` apart."""
        return np.cumsum(rng.normal(0, walk * math.sqrt(step_s), count))

    def send(self, payload: bytes) -> Transmission:
        mode: dict[str, Any] = {"sf": self.sf, "m": self.m, "cr": self.cr, "bandwidth_hz": self.bandwidth_hz}
        return transmission(payload, self.protocol, implicit=self.implicit, paper=self.paper, **mode)

    def tuning(self) -> Channel:
        """All that the receiver is told: the mode and length only where the packet has no header."""
        channel = Channel(
            bandwidth_hz=self.bandwidth_hz, sf=self.sf, max_ppm=self.max_ppm, max_drift_hz_s=self.max_drift_hz_s
        )
        if not self.implicit and self.protocol != "ostinato":
            return channel
        implicit = Implicit(self.length, self.cr, None if self.protocol == "lora" else self.m)
        return replace(channel, protocols=(self.protocol,), implicit=implicit)

    def receiver(self) -> Pipeline:
        pipeline = load_pipeline(self.pipeline)
        stages, names = list(pipeline.stages), [stage.operator.__name__ for stage in pipeline.stages]
        for operator, parameter, value in self.overrides:
            require(operator in names, f"pipeline {pipeline.name} has no stage {operator}")
            at = names.index(operator)
            stages[at] = replace(stages[at], parameters={**stages[at].parameters, parameter: value})
        return replace(pipeline, stages=tuple(stages[: names.index("detect") + 1] if self.detection_only else stages))

    def changed(self, *overrides: Override) -> "Link":
        return replace(self, overrides=self.overrides + overrides)

    @property
    def first_guess_db(self) -> float:
        """Where a search begins: each doubling of a symbol's energy is worth 2 to 3 dB."""
        return -26.0 + 2.7 * (12 - self.sf) - 2.2 * (self.m + math.log2(self.gateways))
