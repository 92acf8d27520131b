"""Writing a whole recording, in the format that the extension names, so that a failure changes nothing."""

import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Protocol

from sfstream.io.overwriting import check_apart, check_target, remove, write_error
from sfstream.io.pairs import RAW_TYPES
from sfstream.io.recordings.opening import format_by_name
from sfstream.io.recordings.raw_writer import RawWriter
from sfstream.io.recordings.recording import Recording
from sfstream.io.recordings.storage import Block
from sfstream.rx.packet import Packet
from sfstream.support.errors import SfstreamError, require


class _Writer(Protocol):
    def write(self, block: Block) -> None: ...

    def close(self) -> None: ...


def output_format(path: Path) -> str:
    """One of zarr, sigmf and the raw types."""
    format = format_by_name(path)
    if path.suffix.lower() in (".zarr", ".sigmf-meta", ".sigmf-data") or format in RAW_TYPES:
        return str(format)
    endings = ", ".join(f".{name}" for name in ("zarr", "sigmf-meta", *RAW_TYPES))
    raise SfstreamError(f"cannot tell what to write to {path}: its name must end in one of {endings}")


def output_paths(path: Path) -> list[Path]:
    if output_format(path) == "sigmf":
        return [path.with_suffix(".sigmf-data"), path.with_suffix(".sigmf-meta")]
    return [path]


def write_recording(
    blocks: Iterable[Block],
    path: Path,
    rate_hz: float,
    *,
    start_time: datetime | None = None,
    settings: dict[str, Any] | None = None,
    packets: Sequence[Packet] = (),
    overwrite: bool = False,
    keep_if_interrupted: bool = False,
) -> int:
    """Write beside the target, then move into place. Returns the samples written, over all ports."""
    format, targets = output_format(path), output_paths(path)
    require(format == "sigmf" or not packets, f"only SigMF can hold packets: name the output {path.stem}.sigmf-meta")
    for target in targets:
        check_target(target, overwrite, zarr=format == "zarr")

    def open_writer(staged: Path) -> _Writer:
        if format == "zarr":
            from sfstream.io.recordings.zarr_writer import ZarrWriter

            return ZarrWriter(staged, rate_hz, start_time, settings or {})
        if format == "sigmf":
            from sfstream.io.recordings.sigmf_writer import SigmfWriter

            return SigmfWriter(staged, rate_hz, start_time, settings or {}, packets)
        return RawWriter(staged, RAW_TYPES[format])

    count, interruption = 0, None
    try:
        with tempfile.TemporaryDirectory(".partial", "sfstream-", path.absolute().parent) as folder:
            writer = open_writer(Path(folder, path.name))
            # Signals reach only this thread. Zarr's own would write on behind one, into a folder just removed.
            with ThreadPoolExecutor(1) as aside:
                try:
                    for block in blocks:
                        aside.submit(writer.write, block).result()
                        count += len(block.pairs)
                except KeyboardInterrupt as stop:
                    if not (keep_if_interrupted and count):
                        raise
                    interruption = stop
                finally:
                    aside.submit(writer.close).result()
            require(count, f"there are no samples to write to {path}")
            for target in targets:
                check_target(target, overwrite, zarr=format == "zarr")
                remove(target)
                Path(folder, target.name).rename(target)
    except OSError as error:
        raise write_error(path, error) from error
    if interruption:
        raise interruption
    return count


def convert_recording(
    recording: Recording,
    path: str | Path,
    *,
    packets: Iterable[Packet] = (),
    port: int | None = None,
    overwrite: bool = False,
) -> int:
    """Copy the recording's span bit for bit, with its gaps and metadata. Time in the copy starts with the span."""
    path, name = Path(path), recording.storage.name
    check_apart([recording.path], output_paths(path))
    require(
        port is not None or recording.ports == 1 or output_format(path) == "zarr",
        f"{name} has {recording.ports} receive channels: write .zarr, or choose one with --port",
    )
    require(port is None or 0 <= port < recording.ports, f"{name} has ports 0 to {recording.ports - 1}, not {port}")
    settings = recording.settings
    if recording.clock_ratio != 1:
        require(output_format(path) not in RAW_TYPES, "a raw file cannot hold --ppm; write .zarr or .sigmf-meta")
        require(recording.center_hz, f"{name} does not state its centre, which --ppm moves: give --center-freq")
        settings = {"freq_hz": recording.center_hz} | settings  # the true centre lies beside what was tuned to
    first, skipped_s = recording.first_sample, recording.first_sample / recording.rate_hz
    return write_recording(
        (
            replace(block, start=block.start - first, port=block.port - (port or 0))
            for block in recording.blocks()
            if port in (None, block.port)
        ),
        path,
        recording.rate_hz,
        start_time=recording.start_time and recording.start_time + timedelta(seconds=skipped_s),
        settings=settings,
        packets=[replace(packet, time_s=packet.time_s - skipped_s) for packet in packets],
        overwrite=overwrite,
        keep_if_interrupted=recording.storage.piped,  # Ctrl-C is how a piped radio is stopped
    )
