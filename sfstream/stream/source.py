"""The head of a graph."""

from collections.abc import Generator, Iterator

from sfstream.rx.items import Samples
from sfstream.stream.chain import Chain

CHUNK_SAMPLES = 2**18
# A file gives chunks of about so long, since each costs every branch a fixed amount. Longer ones outgrow the cache.
LONG_CHUNK_S, LONG_CHUNK_SAMPLES = 0.5, 4 * CHUNK_SAMPLES


class Source(Chain[Samples]):
    """The head of a graph. Subclasses say where the samples come from."""

    _is_stopping = False

    def chunks(self) -> Iterator[Samples]:
        raise NotImplementedError

    def stop(self) -> None:
        """End the run after the chunk in hand, as if the samples ended there. Safe in a sink and from any thread."""
        self._is_stopping = True

    def _chunks_and_pauses(self) -> Iterator[Samples | None]:
        """None lets a loop have the packets that a silent source has flushed."""
        return self.chunks()

    def _until_stopped(self) -> Generator[Samples | None, None, None]:
        chunks = iter(self._chunks_and_pauses())
        try:
            while not self._is_stopping:
                try:
                    chunk = next(chunks)
                except StopIteration:
                    return
                yield chunk
        finally:
            getattr(chunks, "close", lambda: None)()
