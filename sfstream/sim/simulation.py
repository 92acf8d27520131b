"""The public simulator: planned packets in noise, and the truth about each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from sfstream.planner import Plan
from sfstream.protocols.implicit import Implicit
from sfstream.rx.channel import Channel
from sfstream.sim.link import CHANNELS, Impairments, needed_limits
from sfstream.sim.scene import Scene
from sfstream.support.arguments import checks_arguments, one_or_several
from sfstream.support.errors import require

OVERSAMPLING = 4

ChannelName = Literal["ideal", "bench", "crystal", "fading", "urban", "hot", "tcxo", "dongle", "orbit"]


@dataclass(frozen=True)
class Sent:
    """The truth about one simulated packet."""

    plan: Plan
    time_s: float  # start of the preamble, to within a sample
    impairments: Impairments  # this packet's own
    snr_db: float  # against the noise alone, before fading


class Simulation(Scene):
    """Made by `simulate`. `truth` is what it sends, and `channels` what a receiver must listen for."""

    def __init__(self, plans: Sequence[Plan], snr_db: float, rate_hz: float, **options: Any) -> None:
        super().__init__([plan.sent for plan in plans], snr_db, rate_hz, freq_hz=plans[0].radio.freq_hz, **options)
        self.truth: tuple[Sent, ...] = tuple(
            Sent(plan, arrival.start / rate_hz, arrival.impairments, arrival.snr_db)
            for plan, arrival in zip(plans, self.arrivals, strict=True)
        )
        limits = needed_limits(self.limits)
        self.channels: tuple[Channel, ...] = tuple(
            dict.fromkeys(replace(channel_for(each), **limits) for each in plans)
        )


def channel_for(plan: Plan) -> Channel:
    modem = plan.sent.modem
    tuning = (plan.radio.freq_hz, modem.bandwidth_hz, modem.sf)
    if not plan.fixed_length:
        return Channel(*tuning, sync_words=modem.sync_word)
    implicit = Implicit(plan.air_length, modem.cr, None if plan.protocol == "lora" else plan.m)
    return Channel(*tuning, plan.protocol, modem.sync_word, implicit=implicit)


@checks_arguments
def simulate(
    plans: Plan | Iterable[Plan],
    snr_db: float,
    *,
    impairments: Impairments | ChannelName = "crystal",
    exact: bool = False,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    gap_s: float = 0.5,
    load: float | None = None,
    spread_db: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """A source of these packets, one after another, with `gap_s` of noise around each.

    With a `load` they start at random instead, in the order given, so that this many are on the air on average. Each is
    up to `spread_db` above `snr_db`.

    Each packet draws its impairments within the limits given, or with `exact` takes them as they are. The same seed
    gives the same samples, and at another SNR the same noise::

        air = simulate(plan("hi", sf=9), snr_db=-20)
        (packet,) = receive(air, air.channels)
    """
    sent = one_or_several(plans)
    require(sent and all(isinstance(each, Plan) for each in sent), 'simulate takes one or more plans, like plan("hi")')
    bands = {(each.radio.freq_hz, each.sent.modem.bandwidth_hz) for each in sent}
    require(len(bands) == 1, "the packets of one simulation must share their frequency and bandwidth")
    limits = CHANNELS.get(impairments) if isinstance(impairments, str) else impairments
    known = f"an Impairments or one of {', '.join(CHANNELS)}"
    require(isinstance(limits, Impairments), f"impairments must be {known}, not {impairments!r}")
    rate_hz = OVERSAMPLING * sent[0].sent.modem.bandwidth_hz if rate_hz is None else rate_hz
    return Simulation(
        sent,
        snr_db,
        rate_hz,
        channel=limits,
        exact=exact,
        center_hz=center_hz,
        gap_s=gap_s,
        load=load,
        spread_db=spread_db,
        seed=seed,
    )
