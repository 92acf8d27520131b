"""Operators and decoders written for commit 7fa2b73. Never edit them: they stand for users' own."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from sfstream import Baseband, Block, Codewords, Detected, Operator, Preamble, Samples
from sfstream.operators.sync import sync


class halve(Operator):
    """One node serves every channel."""

    accepts = emits = Samples

    @classmethod
    def reuse(cls, upstream, channel):
        return next((node for node in upstream.downstreams if isinstance(node, cls)), None)

    def process(self, chunk):
        yield replace(chunk, iq=chunk.iq / 2)


class peak_detector(Operator):
    """Reports six chirps in a row that peak at one lag."""

    accepts, emits = Baseband, Detected

    def __init__(self, upstream, channel):
        super().__init__(upstream)
        size, self.width = 2**channel.sf, 2 * 2**channel.sf
        chips = np.arange(self.width) / 2
        self.template = np.fft.fft(np.exp(2j * np.pi * (chips**2 / (2 * size) - chips / 2))).conj()
        self.flush()

    def flush(self):
        self.rest, self.lag, self.run = np.zeros(0, np.complex64), 0, 0
        return ()

    def process(self, baseband):
        at, self.rest, found = baseband.start - len(self.rest), np.append(self.rest, baseband.iq), []
        while len(self.rest) >= self.width:
            power = np.abs(np.fft.ifft(np.fft.fft(self.rest[: self.width]) * self.template)) ** 2
            lag, snr = int(power.argmax()), power.max() / (np.median(power) or np.inf)
            is_same = (lag - self.lag + 2) % self.width <= 4
            self.lag, self.run = lag, (self.run * is_same + 1) * int(snr > 20)
            if self.run == 6:
                found.append(Preamble((at - 5 * self.width + lag) / 2, 6, float(snr)))
            at, self.rest = at + self.width, self.rest[self.width :]
        yield Detected(baseband, found)


class _marking:
    """Replaces the sync word, so that a packet shows which class it went through."""

    def process(self, detected):
        for burst in super().process(detected):
            yield replace(burst, sync_word=self.mark)

    def flush(self):
        for burst in super().flush():
            yield replace(burst, sync_word=self.mark)


class marking_fuse(_marking, sync.fused_by):
    def __init__(self, upstream, *others, mark: int):
        super().__init__(upstream, *others, coherent=True, decoder="list")
        self.mark = mark + 1


class marking_sync(_marking, sync):
    fused_by = marking_fuse

    def __init__(self, upstream, mark: int):
        super().__init__(upstream, coherent=True, decoder="list")
        self.mark = mark


class watching_sync(sync):
    """Overrides `process` alone, and keeps the built-in constructor."""

    seen: ClassVar[set] = set()

    def process(self, detected):
        self.seen.add(type(detected))
        yield from super().process(detected)


class amplify(Operator):
    accepts = emits = Baseband

    def __init__(self, upstream, factor, *, turn=0.0):
        super().__init__(upstream)
        self.gain = np.complex64(factor * np.exp(1j * turn))

    def process(self, baseband):
        yield Baseband(baseband.iq * self.gain, baseband.start, baseband.channel)


def highest(symbols: np.ndarray, block: Block) -> list[int]:
    """Each column's best value among those that the block allows."""
    values = np.arange(0, symbols.shape[1], symbols.shape[1] >> block.rows)
    scores = symbols[:, values].astype(float)
    for column, (mask, bits) in enumerate(block.fixed):
        scores[column, values & mask != bits] = -np.inf
    return values[scores.argmax(axis=1)].tolist()


def sure_of_highest(symbols: np.ndarray, block: Block) -> Codewords:
    values = highest(symbols, block)
    llr = symbols[np.arange(block.columns), values].sum() - min(block.columns, 4) * block.rows * np.log(2)
    return Codewords(np.array([values]), np.array([1 - 1e-9]), 1e-9, float(llr))
