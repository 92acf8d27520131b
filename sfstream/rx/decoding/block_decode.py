"""The step from symbols to a packet."""

from collections.abc import Iterator

from sfstream.rx.decoding.decoders import LIST_SIZE, DecoderChoice, decoder_for
from sfstream.rx.decoding.measurement import measure
from sfstream.rx.decoding.verification import UNCHECKED, VERIFIED, choose
from sfstream.rx.items import Combined
from sfstream.rx.packet import Packet
from sfstream.rx.step import Step
from sfstream.support.errors import require

REPORTED_FAILURE_LLR = 12.0  # a failed packet is reported only if it surely was one: noise gets here once in 160,000


class BlockDecode(Step):
    """Decodes the blocks, chooses a payload, and says how far it can be trusted."""

    accepts, emits = Combined, Packet

    def __init__(
        self,
        decoder: DecoderChoice = "list",
        list_size: int = LIST_SIZE,
        unchecked_doubt: float = UNCHECKED,
    ) -> None:
        require(1 <= list_size <= 256, f"list_size must be 1 to 256, not {list_size}")
        require(0 < unchecked_doubt <= 1, f"unchecked_doubt must be above 0 and at most 1, not {unchecked_doubt}")
        self._decoder = decoder_for(decoder, list_size)
        self.decoder, self.list_size, self.unchecked_doubt = decoder, list_size, unchecked_doubt

    def process(self, combined: Combined) -> Iterator[Packet]:
        burst = combined.burst
        frame, channel = burst.frame, burst.channel
        blocks = [self._decoder(symbols, block) for symbols, block in zip(combined.symbols, frame.blocks, strict=True)]
        payload, error_probability, node = choose(frame, blocks, combined.tail, burst.frame_error_probability)
        if frame.checked:
            verified: bool | None = bool(error_probability < VERIFIED)
        else:
            verified = None if error_probability <= self.unchecked_doubt else False
        if verified is not False or burst.frame_llr > REPORTED_FAILURE_LLR:
            yield Packet(
                protocol=frame.protocol,
                payload=payload,
                verified=verified,
                freq_hz=channel.freq_hz,
                bandwidth_hz=channel.bandwidth_hz,
                sf=frame.sf,
                m=frame.m,
                cr=frame.cr,
                sync_word=burst.sync_word,
                gateways=len(burst.views),
                error_probability=float(error_probability),
                node=node if error_probability < 0.5 else None,
                **measure(burst.views[0])._asdict(),
            )
