"""What the tests of recordings and packet files share."""

import numpy as np

from sfstream.io.recordings.zarr_writer import to_zarr
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.stream.source import Source

RATE_HZ, CENTER_HZ = 1e6, 868.1e6


def codes(count, seed=0, bits=16):
    """Signed I/Q pairs over the whole range of this many bits."""
    return np.random.default_rng(seed).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (count, 2))


def as_iq(pairs, full_scale=32768):
    return ((pairs[:, 0] + 1j * pairs[:, 1]) / full_scale).astype(np.complex64)


def radio_iq(count, seed=0):
    return as_iq(codes(count, seed))


def read_all(recording):
    chunks = list(recording.chunks())
    assert all(chunk.iq.dtype == np.complex64 and chunk.iq.ndim == 1 for chunk in chunks)
    return np.concatenate([chunk.iq for chunk in chunks])


def runs(chunks, port=0):
    """(start, count, resync) of each unbroken run, however it was cut into chunks."""
    found = []
    for chunk in chunks:
        if chunk.port != port:
            continue
        if found and not chunk.resync and chunk.start == found[-1][0] + found[-1][1]:
            found[-1] = (found[-1][0], found[-1][1] + len(chunk.iq), found[-1][2])
        else:
            found.append((chunk.start, len(chunk.iq), chunk.resync))
    return found


def chunk_of(iq, start=0, center_hz=CENTER_HZ, **more):
    return Samples(iq, start, RATE_HZ, center_hz, **more)


class Scripted(Source):
    def __init__(self, items):
        super().__init__()
        self.items = items

    def chunks(self):
        yield from self.items


def record(path, chunks, integer=True, **options):
    source = Scripted(chunks)
    to_zarr(source, path, integer=integer, **options)
    source.run()
    return path


def packet(**changes):
    fields = {
        "protocol": "sfusion",
        "payload": b"\x00hi\xff",
        "verified": True,
        "time_s": 1.25,
        "duration_s": 0.5,
        "freq_hz": 868.1e6,
        "bandwidth_hz": 250e3,
        "sf": 12,
        "m": 3,
        "cr": 8,
        "sync_word": 0x12,
        "snr_db": -20.25,
        "level_dbfs": -40.5,
        "cfo_hz": 1200.5,
        "sfo_ppm": 1.25,
        "drift_hz_s": -3.0,
        "coherent_span": 8,
    }
    return Packet(**fields | changes)
