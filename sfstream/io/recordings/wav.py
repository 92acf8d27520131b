"""Two-channel WAV and RF64, with I on the left, as SDR#, SDR++ and their kin save it."""

import re
import struct
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from sfstream.io.recordings.raw_reader import Bytes, RawStorage
from sfstream.io.recordings.storage import Segment, Storage
from sfstream.io.times import unix_time
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
TYPES = {(PCM, 8): "u1", (PCM, 16): "<i2", (PCM, 24): "<i4", (PCM, 32): "<i4", (FLOAT, 32): "<f4", (FLOAT, 64): "<f8"}
UNKNOWN_SIZES = (0, 2**32 - 1)  # left by a recorder that was killed, or that writes to a pipe
MAX_HEADER_CHUNKS = 1000
KEPT_CHUNK_BYTES = 2**16


class _Packed24(RawStorage):
    def unpack(self, frames: np.ndarray, port: int) -> np.ndarray:
        widened = np.zeros((len(frames) // 3, 4), np.uint8)
        widened[:, 1:] = frames.reshape(-1, 3)
        return widened.view(self.dtype).reshape(-1, 2)


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def open_wav(source: Bytes) -> Storage:
    chunks, offset, declared = _read_header(source)
    fmt = chunks.get(b"fmt ", b"")
    require(len(fmt) >= 16, f"{source.name} is a damaged WAV file: it has no format chunk before its samples")
    code, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", fmt)
    if code == EXTENSIBLE:
        code = int.from_bytes(fmt[24:26], "little")
    require(
        channels == 2,
        f"{source.name} has {channels} channel(s), but I/Q needs two: record the baseband, not the audio",
    )
    require((code, bits) in TYPES, f"{source.name} holds neither PCM nor float samples (WAV type {code}, {bits} bits)")
    if declared in UNKNOWN_SIZES and b"ds64" in chunks:
        declared = int.from_bytes(chunks[b"ds64"][8:16], "little")
    frame_bytes = 2 * bits // 8
    if source.size is None:
        # Writers to a pipe put a guess near 2 or 4 GiB where the length belongs.
        segment = Segment(0, 0, declared // frame_bytes if 0 < declared < 2**31 - 2**16 else None)
    else:
        segment = Segment(offset, 0, source.whole_samples(_data_bytes(source, offset, declared), frame_bytes))
    storage = (_Packed24 if bits == 24 else RawStorage)(source, "WAV", np.dtype(TYPES[code, bits]), [segment])
    storage.frame_bytes, storage.rate_hz = frame_bytes, float(rate_hz) or None
    storage.center_hz, storage.start_time = _read_auxi(chunks.get(b"auxi", b""), rate_hz, source.name)
    return storage


def _read_header(source: Bytes) -> tuple[dict[bytes, bytes], int, int]:
    """The chunks before the samples, where the samples begin, and their declared size in bytes."""
    chunks: dict[bytes, bytes] = {}
    with source.open() as file:
        require(is_wav(file.read(12)), f"{source.name} is not a WAV file; if it holds raw samples, give --format")
        offset = 12
        for _ in range(MAX_HEADER_CHUNKS):
            if len(head := file.read(8)) < 8:
                break
            tag, size = struct.unpack("<4sI", head)
            if tag == b"data":
                return chunks, offset + 8, size
            padded = size + size % 2
            chunks[tag] = file.read(min(padded, KEPT_CHUNK_BYTES))
            source.skip(file, padded - len(chunks[tag]))
            offset += 8 + padded
    raise SfstreamError(f"{source.name} is a damaged WAV file: it has no data chunk")


def _data_bytes(source: Bytes, offset: int, declared: int) -> int:
    present = (source.size or 0) - offset
    if declared in UNKNOWN_SIZES:
        return present
    if declared > present:
        warn(f"{source.name} is cut short: {present} of the {declared} bytes of samples in its header are there")
        return present
    declared += (present - declared) // 2**32 * 2**32  # plain WAV's size field wraps at 4 GiB
    with source.open() as file:
        file.seek(offset + declared + declared % 2)
        following = file.read(8)
    # A recorder that updates its header now and then leaves samples, not a chunk, after the declared end.
    chunk_follows = re.match(rb"[ -~]{4}", following) and int.from_bytes(following[4:], "little") <= present - declared
    if len(following) == 8 and not chunk_follows and not following.startswith((b"ID3", b"TAG")):
        warn(f"{source.name} goes on beyond the length in its header; reading all of it")
        return present
    return declared


def _read_auxi(chunk: bytes, rate_hz: int, name: str) -> tuple[float | None, datetime | None]:
    """SpectraVue's chunk, which other recorders adopted: two Windows SYSTEMTIMEs, then the centre frequency."""
    text = chunk.replace(b"\0", b"")
    if b"<?xml" in text[:8]:  # SDR Console puts XML under the same tag
        center, seconds = (re.search(rb'\b%b="(\d{1,12})"' % key, text) for key in (b"RadioCenterFreq", b"UTCSeconds"))
        return (float(center[1]) or None if center else None), unix_time(int(seconds[1]) if seconds else 0, name)
    if len(chunk) < 36:
        return None, None
    year, month, _, day, hour, minute, second, millisecond, center_hz = struct.unpack_from("<8H16xI", chunk)
    # SDRangel writes local time, of an unknown zone. It leaves the stop time empty, and repeats the rate.
    if not any(chunk[16:32]) and chunk[36:40] == rate_hz.to_bytes(4, "little"):
        return float(center_hz) or None, None
    start_time = None
    with suppress(ValueError):
        start_time = datetime(year, month, day, hour, minute, second, 1000 * millisecond, UTC)
    return float(center_hz) or None, start_time
