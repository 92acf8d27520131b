"""`scan`, which needs neither channels nor a pipeline file."""

import math
import os
from pathlib import Path

from streamz import Stream

from sfstream.io.recordings.opening import open_recording
from sfstream.pipeline.receiving import pace
from sfstream.rx.scan.scanner import Network, Scan, Unread
from sfstream.stream.chain import AnyStream
from sfstream.stream.step_operator import StepOperator
from sfstream.support.errors import require


class scan(StepOperator):
    """The good packets of every LoRa and SFusion signal in a source's band, whatever their settings::

        found = scan("band.zarr")
        packets = list(found)
        print(found.networks)

    It finds packets down to the SNR that LoRa's data sheet asks for, and then keeps listening on their channels.
    """

    step_type = Scan
    _step: Scan

    def __init__(self, source: AnyStream | str | os.PathLike[str]) -> None:
        upstream = open_recording(Path(source)) if isinstance(source, str | os.PathLike) else source
        require(isinstance(upstream, Stream), f"scan takes a source or a path, not {type(source).__name__}")
        super().__init__(upstream)
        pace(upstream, math.inf)  # it works a second at a time anyway

    def hurry(self) -> None:
        """Give up what is not done in half a second. It goes with the source's `stop`, and is as safe.

        Called again after that by a signal handler, it also breaks off a receiver that is still at work.
        """
        self._step.hurry()

    @property
    def networks(self) -> list[Network]:
        return self._step.networks

    @property
    def unread(self) -> list[Unread]:
        """One for each channel that gave no packet at all, the strongest first."""
        return self._step.unread
