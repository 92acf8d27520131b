"""SDRangel's .sdriq: a 32-byte header, then pairs of int16, or of 24 bits in int32."""

import struct
import zlib

import numpy as np

from sfstream.io.recordings.raw_reader import Bytes, RawStorage
from sfstream.io.recordings.storage import Segment, Storage
from sfstream.io.times import unix_time
from sfstream.support.errors import require

HEADER = struct.Struct("<IQQI4xI")  # rate, centre, start time, bits, CRC-32 of all before it
MILLISECONDS_FROM = 10**11  # older versions count seconds, which reach this in the year 5138


class _Low24(RawStorage):
    def unpack(self, frames: np.ndarray, port: int) -> np.ndarray:
        return np.clip(super().unpack(frames, port), -(2**23), 2**23 - 1) << 8


def open_sdriq(source: Bytes) -> Storage:
    with source.open() as file:
        header = file.read(HEADER.size)
    require(len(header) == HEADER.size, f"{source.name} is too short to hold SDRangel's header")
    rate_hz, center_hz, stamp, bits, crc = HEADER.unpack(header)
    require(
        crc == zlib.crc32(header[:-4]) and bits in (16, 24),
        f"{source.name} has a damaged SDRangel header; to read its samples, give --rate and --format cs16 "
        "(cs32 if they have 24 bits)",
    )
    dtype = np.dtype("<i2" if bits == 16 else "<i4")
    segment = Segment(0, 0, None)
    if source.size is not None:
        segment = Segment(HEADER.size, 0, source.whole_samples(source.size - HEADER.size, 2 * dtype.itemsize))
    storage = (RawStorage if bits == 16 else _Low24)(source, "SDRangel", dtype, [segment])
    storage.rate_hz, storage.center_hz = float(rate_hz) or None, float(center_hz) or None
    storage.start_time = unix_time(stamp / 1000 if stamp >= MILLISECONDS_FROM else stamp, source.name)
    return storage
