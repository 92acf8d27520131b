"""What comes out of a receiver."""

from dataclasses import dataclass, field
from typing import Any, Literal

from sfstream.rx.channel import Channel

ADDED_LATER = ("level_dbm", "decoded")


@dataclass(frozen=True)
class RadioPath:
    """One way by which a packet came. Paths less than about a chip apart count as one."""

    delay_us: float  # after the earliest
    power_db: float  # mean over the packet, relative to all paths together


@dataclass(frozen=True)
class Jump:
    """A step in a packet's carrier frequency."""

    time_s: float  # from the start of the stream
    size_hz: float


@dataclass(frozen=True, kw_only=True)
class Packet:
    protocol: str
    payload: bytes
    verified: bool | None  # None: the packet carries no check
    time_s: float  # start of the preamble, from the start of the stream
    duration_s: float
    freq_hz: float
    bandwidth_hz: float
    sf: int
    m: int
    cr: int
    sync_word: int
    snr_db: float  # within the bandwidth
    level_dbfs: float
    cfo_hz: float  # at the end of the preamble
    sfo_ppm: float  # positive when the transmitter's clock is fast
    drift_hz_s: float  # mean over the packet
    coherent_span: int  # chirps over which phase was trusted
    gateways: int = 1
    error_probability: float | None = None  # that the payload is wrong; None in files that predate it
    paths: tuple[RadioPath, ...] = ()  # the earliest first; none where they were not measured
    jumps: tuple[Jump, ...] = ()
    node: int | None = None  # the number that its sender gave, which anyone could
    # The receiver leaves these two alone, and files omit them unless they are set.
    level_dbm: float | None = field(default=None, repr=False)
    decoded: dict[str, Any] | None = field(default=None, repr=False, hash=False)

    @property
    def status(self) -> Literal["ok", "unsure", "failed", "unchecked"]:
        """`verified` in words. An unsure payload is more likely right than wrong, but not sure enough to vouch for."""
        if self.verified is None:
            return "unchecked"
        if self.verified:
            return "ok"
        return "unsure" if self.error_probability is not None and self.error_probability < 0.5 else "failed"

    def as_dict(self) -> dict[str, Any]:
        """The fields as `--json` prints them."""
        fields = {name: value for name, value in vars(self).items() if value is not None or name not in ADDED_LATER}
        fields |= {"payload": self.payload.hex(), "cr": f"4/{self.cr}", "status": self.status}
        for name, value in fields.items():
            if name == "error_probability" and value is not None:
                fields[name] = float(f"{value:.3g}")
            elif isinstance(value, float):
                fields[name] = _rounded(name, value)
            elif name in ("paths", "jumps"):
                fields[name] = [{key: _rounded(key, number) for key, number in vars(each).items()} for each in value]
        return fields


def _rounded(name: str, value: float) -> float:
    return round(float(value), 6 if name in ("time_s", "duration_s") else 2)


@dataclass(frozen=True)
class Overheard:
    """A signal that gave no packet.

    It had another sync word, was a clear preamble with no readable frame or one that the samples' end cut off, lay
    beyond the offsets listened to, or was one detection more than the channel's budget of work allowed.
    """

    kind: Literal["sync_word", "preamble", "cut_off", "offset", "unsearched"]
    channel: Channel
    sync_word: int | None = None
    cfo_hz: float | None = None  # of the kind "offset", roughly
