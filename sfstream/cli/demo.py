from typing import TYPE_CHECKING, Annotated

from sfstream.cli.options import parse_number, parsed, whole
from sfstream.cli.terminal import announce_loading, erase_status
from sfstream.cli.web import Web, page_at
from sfstream.support.errors import require

if TYPE_CHECKING:
    import numpy as np

    from sfstream.cli.page import Page
    from sfstream.rx.channel import Channel

PAYLOAD = b"Hi!"
M = 5
RATE_HZ = 500e3
LORA_SNR_DB = -20.0  # the data sheet's limit for SF12
NOISE_LEVEL = 0.03  # on the page, where all attempts share one noise
SNR_RANGE_DB = (-60, 60)


def _show(page: "Page", samples: "np.ndarray", channel: "Channel") -> None:
    """The attempts once more, one after another."""
    from sfstream.cli.reporting import Tally
    from sfstream.cli.running import Progress, run_with_status
    from sfstream.cli.sample_health import SampleHealth
    from sfstream.io.arrays import from_array
    from sfstream.pipeline.receiving import receive

    page.watch(source := from_array(samples, RATE_HZ, channel.freq_hz))
    tally, progress = Tally(stream=receive(source, channel)), Progress()
    page.show("Simulated air", tally, progress, SampleHealth(), lambda: [channel])
    run_with_status(source, lambda _: "", progress)
    if not progress.stopped_by:
        page.linger()


def demo(
    snr: Annotated[float, parsed("--snr", parse_number, "DB", "SNR within the bandwidth.", "-35")] = -35.0,
    seed: Annotated[int, whole("--seed", "N", "Picks the noise and the crystal.", "0", least=0)] = 0,
    web: Web = None,
) -> None:
    """Plan a packet, bury it in simulated noise and receive it; then try plain SF12 in the same noise."""
    require(SNR_RANGE_DB[0] <= snr <= SNR_RANGE_DB[1], f"--snr must be {SNR_RANGE_DB[0]} to {SNR_RANGE_DB[1]} dB")
    with page_at(web) as page:
        _demonstrate(snr, seed, page)


def _demonstrate(snr: float, seed: int, page: "Page | None") -> None:
    import numpy as np

    from sfstream.io.arrays import from_array
    from sfstream.io.packets.table import show_payload
    from sfstream.pipeline.receiving import receive
    from sfstream.protocols.transmission import Transmission, transmission
    from sfstream.rx.channel import Channel
    from sfstream.rx.packet import Packet
    from sfstream.sim.link import CHANNELS, bury, radiate

    channel, rng, air = Channel(), np.random.default_rng(seed), list[np.ndarray]()
    crystal = CHANNELS["crystal"].draw(rng)
    sfusion, lora = transmission(PAYLOAD, m=M), transmission(PAYLOAD, "lora")

    def attempt(label: str, sent: Transmission, snr_db: float) -> bool:
        announce_loading()
        samples = bury(radiate(sent, RATE_HZ, rng, crystal), snr_db, RATE_HZ, channel.bandwidth_hz, rng)
        air.extend([samples * np.float32(NOISE_LEVEL * 10 ** (snr_db / 20))] if page else [])
        source = from_array(samples, RATE_HZ, channel.freq_hz)
        packets: list[Packet] = receive(source, channel).sink_to_list()
        source.run()
        good = next((packet for packet in packets if packet.verified), None)
        if good is None:
            result = "heard, but failed its check" if packets else "nothing received"
        else:
            result = f"received {show_payload(good.payload)}  (measured {good.snr_db:.1f} dB, {good.cfo_hz:+.0f} Hz)"
        erase_status()
        print(f"  {label:<15} at {snr_db:5.1f} dB: {result}", flush=True)
        return good is not None and good.payload == PAYLOAD

    print(f"Planned {show_payload(PAYLOAD)} as SFusion SF12+{M}: ", end="")
    print(f"{len(sfusion.fifo)} FIFO bytes for a stock SX1278, {sfusion.airtime_s:.1f} s on air.")
    print(
        f"Simulated: a crystal {crystal.crystal_ppm:+.1f} ppm off, drifting {crystal.drift_hz_s:+.0f} Hz/s, and noise."
    )
    print(
        "The receiver is told the channel and the spreading factor, and nothing of the mode or the length.\n",
        flush=True,
    )
    arrived = attempt(f"SFusion SF12+{M}", sfusion, snr)
    attempt("plain LoRa SF12", lora, snr)
    attempt("plain LoRa SF12", lora, LORA_SNR_DB)
    if page:
        _show(page, np.concatenate(air), channel)
    require(arrived, f"the SFusion packet did not arrive at {snr:g} dB")
