from typing import Annotated

from sfstream.cli.options import parse_number, parsed, whole
from sfstream.cli.terminal import announce_loading, erase_status
from sfstream.support.errors import require

PAYLOAD = b"Hi!"
M = 5
RATE_HZ = 500e3
LORA_SNR_DB = -20.0  # the data sheet's limit for SF12
SNR_RANGE_DB = (-60, 60)


def demo(
    snr: Annotated[float, parsed("--snr", parse_number, "DB", "SNR within the bandwidth.", "-35")] = -35.0,
    seed: Annotated[int, whole("--seed", "N", "Picks the noise and the crystal.", "0", least=0)] = 0,
) -> None:
    """Plan a packet, bury it in simulated noise and receive it; then try plain SF12 in the same noise."""
    import numpy as np

    from sfstream.io.arrays import from_array
    from sfstream.io.packets.table import show_payload
    from sfstream.pipeline.receiving import receive
    from sfstream.protocols.transmission import Transmission, transmission
    from sfstream.rx.channel import Channel
    from sfstream.rx.packet import Packet
    from sfstream.sim.link import CHANNELS, bury, radiate

    require(SNR_RANGE_DB[0] <= snr <= SNR_RANGE_DB[1], f"--snr must be {SNR_RANGE_DB[0]} to {SNR_RANGE_DB[1]} dB")
    channel, rng = Channel(), np.random.default_rng(seed)
    crystal = CHANNELS["crystal"].draw(rng)
    sfusion, lora = transmission(PAYLOAD, m=M), transmission(PAYLOAD, "lora")

    def attempt(label: str, sent: Transmission, snr_db: float) -> bool:
        announce_loading()
        samples = bury(radiate(sent, RATE_HZ, rng, crystal), snr_db, RATE_HZ, channel.bandwidth_hz, rng)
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
    require(arrived, f"the SFusion packet did not arrive at {snr:g} dB")
