"""Packets as pcap for Wireshark, each behind a version 0 LoRaTap header."""

import math
import struct
from datetime import datetime

from sfstream.rx.packet import Packet

LINKTYPE_LORATAP = 270
SNAP_BYTES = 65535
BANDWIDTH_STEP_HZ = 125e3
# LoRaTap wants dBm, and an SDR's level is not calibrated. Version 0 cannot say "unknown", so this is the scale's
# floor, -139 dBm. The 255 of version 1 reads as +116 dBm in Wireshark 4.0.
NO_RSSI = 0
_LORATAP = struct.Struct(">BxHIBBBBBbB")


def pcap_header(start_time: datetime | None) -> bytes:
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, SNAP_BYTES, LINKTYPE_LORATAP)


def pcap_record(packet: Packet, start_time: datetime | None) -> bytes:
    if packet.verified is not None and not packet.verified:
        return b""  # the header has no flag for a failed check, so the packet would pass for a good one
    freq_hz = round(packet.freq_hz) if packet.freq_hz < 2**32 - 1 else 0
    steps = int(packet.bandwidth_hz // BANDWIDTH_STEP_HZ)
    quarter_db = 0 if math.isnan(packet.snr_db) else round(min(max(4 * packet.snr_db, -128), 127))
    levels = (NO_RSSI, NO_RSSI, NO_RSSI, quarter_db)
    frame = _LORATAP.pack(0, _LORATAP.size, freq_hz, steps, packet.sf, *levels, packet.sync_word) + packet.payload
    start_us = round(start_time.timestamp() * 1e6) if start_time else 0
    seconds, microseconds = divmod(max(0, start_us + round(packet.time_s * 1e6)), 10**6)
    return struct.pack("<IIII", seconds % 2**32, microseconds, len(frame), len(frame)) + frame
