"""Where to listen, and for what."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sfstream.phy.modem import BANDWIDTHS_HZ, SHORT_FACTORS, SX1280_BANDWIDTHS_HZ, check_sf, exact_bandwidth
from sfstream.protocols.catalogue import PROTOCOLS, kinds_of
from sfstream.protocols.frame import Kind
from sfstream.protocols.implicit import Implicit
from sfstream.protocols.ostinato import OstinatoFrame
from sfstream.protocols.sfusion import Mode, SfusionFrame
from sfstream.support.arguments import check_fields, checked, one_or_several, sync_word_from
from sfstream.support.errors import require
from sfstream.support.units import MOST_DRIFT_HZ_S, MOST_PPM, USUAL_DRIFT_HZ_S, USUAL_PPM

LOWEST_CARRIER_HZ = 1e6  # below this, the frequency is taken as unknown


@dataclass(frozen=True)
class Channel:
    """A frequency, bandwidth and spreading factor, and the packets that are wanted there."""

    freq_hz: float = 433.92e6
    bandwidth_hz: float = 250e3
    sf: int = 12
    protocols: tuple[str, ...] = ("sfusion", "lora")
    sync_words: tuple[int, ...] | None = (0x12,)  # None accepts all
    inverted: bool = False
    implicit: Implicit | None = None
    max_ppm: float = USUAL_PPM  # the crystal error, at both ends together, up to which faint packets are sought
    max_drift_hz_s: float = USUAL_DRIFT_HZ_S  # likewise; loud packets need neither
    offset_hz: float = 0.0  # from `freq_hz` to the middle of the carrier offsets that are listened to
    ldro: bool | None = None  # standard LoRa's low data rate optimisation; None tries both

    if TYPE_CHECKING:  # it takes more than it keeps

        def __init__(
            self,
            freq_hz: float = ...,
            bandwidth_hz: float = ...,
            sf: int = ...,
            protocols: str | Iterable[str] = ...,
            sync_words: int | Iterable[int] | None = ...,
            inverted: bool = ...,
            implicit: Implicit | None = ...,
            max_ppm: float = ...,
            max_drift_hz_s: float = ...,
            offset_hz: float = ...,
            ldro: bool | None = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        check_fields(self)
        if self.sf not in SHORT_FACTORS:
            check_sf(self.sf)
        require(math.isfinite(self.freq_hz) and self.freq_hz >= 0, f"{self.freq_hz:g} Hz is not a frequency")
        object.__setattr__(
            self, "bandwidth_hz", exact_bandwidth(self.bandwidth_hz, BANDWIDTHS_HZ + SX1280_BANDWIDTHS_HZ)
        )
        protocols = tuple(checked("each protocol", name, str).lower() for name in one_or_several(self.protocols))
        object.__setattr__(self, "protocols", protocols)
        known = self.protocols and set(self.protocols) <= set(PROTOCOLS)
        require(known, f"protocols must be some of {', '.join(PROTOCOLS)}, not {self.protocols}")
        if self.sync_words is not None:
            object.__setattr__(self, "sync_words", tuple(map(sync_word_from, one_or_several(self.sync_words))))
            require(self.sync_words, "sync_words is empty; None accepts every sync word")
        require(0 <= self.max_ppm <= MOST_PPM, f"max_ppm must be 0 to {MOST_PPM}, not {self.max_ppm}")
        drift = self.max_drift_hz_s
        require(0 <= drift <= MOST_DRIFT_HZ_S, f"max_drift_hz_s must be 0 to {MOST_DRIFT_HZ_S}, not {drift}")
        require(math.isfinite(self.offset_hz), f"offset_hz must be finite, not {self.offset_hz}")
        require(self.ldro in (None, True, False), f"ldro must be True, False or None, not {self.ldro!r}")
        object.__setattr__(self, "ldro", None if self.ldro is None else bool(self.ldro))
        self._check_implicit()

    def _check_implicit(self) -> None:
        implicit = self.implicit
        require(isinstance(implicit, Implicit | None), f"implicit must be Implicit(length, cr, m), not {implicit!r}")
        require(
            self.sf not in SHORT_FACTORS or (self.protocols == ("lora",) and not (implicit and implicit.m is not None)),
            f"the spreading factor must be 7 to 12, not {self.sf}, except for standard LoRa: give --protocol lora",
        )
        if implicit is None or implicit.m is None:
            require("ostinato" not in self.protocols, "Ostinato has no header: give --implicit, --m, --cr and --length")
            require(implicit is None or "lora" in self.protocols, "an implicit SFusion packet needs --m")
        elif "ostinato" in self.protocols:
            OstinatoFrame(self.sf, implicit.m, implicit.cr, implicit.length)
        elif "sfusion" in self.protocols:
            SfusionFrame(Mode(self.sf, implicit.m, implicit.cr, paper=True, implicit=True), implicit.length)

    @property
    def chirp_s(self) -> float:
        return 2**self.sf / self.bandwidth_hz


def chips_per_cycle(channel: Channel) -> float:
    """One crystal drives carrier and clock: each cycle that the carrier gains brings the chirps this much earlier."""
    known = channel.freq_hz >= LOWEST_CARRIER_HZ
    return (-1) ** channel.inverted * channel.bandwidth_hz / channel.freq_hz if known else 0.0


def kinds_on(channel: Channel) -> tuple[Kind, ...]:
    """The packets that a channel listens for."""
    return kinds_of(channel.protocols, channel.sf, channel.chirp_s, channel.implicit, channel.ldro)


def channels_in(given: Channel | Iterable[Channel]) -> list[Channel]:
    channels = list(one_or_several(given))
    for channel in channels:
        require(isinstance(channel, Channel), f"a channel is written like Channel(868.1e6, 125e3, 7), not {channel!r}")
    return channels
