"""The datagrams of Semtech's UDP packet-forwarder protocol, version 2: PROTOCOL.TXT in Lora-net/packet_forwarder."""

import base64
import hashlib
import json
import math
import re
import socket
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sfstream.io.times import utc_text
from sfstream.rx.packet import Packet
from sfstream.support.errors import require

VERSION = 2
PUSH_DATA, PUSH_ACK, PULL_DATA, PULL_RESP, PULL_ACK, TX_ACK = range(6)
# The field is required, and an SDR's level is not calibrated. Servers give a downlink to the gateway that heard the
# uplink loudest, which must not be one that cannot transmit, so this is about the least that a concentrator reports.
RSSI_DBM = -139


def parse_eui(text: str) -> bytes:
    digits = re.sub(r"^0x|[:-]", "", text.lower())
    require(re.fullmatch("[0-9a-f]{16}", digits), "--gateway-eui takes 16 hexadecimal digits, such as 0242ACFFFE110002")
    return bytes.fromhex(digits)


def own_eui() -> bytes:
    """The same in every run on this computer. 02 marks it as locally administered, so it is no maker's."""
    identity = socket.gethostname().encode(errors="replace")
    with suppress(OSError):
        identity += Path("/etc/machine-id").read_bytes()
    return b"\x02" + hashlib.sha256(b"sfstream gateway " + identity).digest()[:7]


def datagram(kind: int, token: bytes, eui: bytes, body: bytes = b"") -> bytes:
    return bytes([VERSION]) + token + bytes([kind]) + eui + body


def body_of(**members: Any) -> bytes:
    return json.dumps(members, separators=(",", ":")).encode()


def _finite(value: float) -> float:
    return float(value) if math.isfinite(value) else 0.0


def rxpk(packet: Packet, start_time: datetime | None) -> dict[str, Any]:
    end_s = float(packet.time_s + packet.duration_s)
    when = {"time": utc_text(start_time + timedelta(seconds=end_s))} if start_time else {}
    return when | {
        "tmst": round(end_s * 1e6) % 2**32,
        "chan": 0,
        "rfch": 0,
        "freq": round(float(packet.freq_hz) / 1e6, 6),
        "stat": 1,
        "modu": "LORA",
        "datr": f"SF{packet.sf}BW{int(packet.bandwidth_hz / 1e3)}",
        "codr": f"4/{packet.cr}",
        "rssi": RSSI_DBM,
        "lsnr": round(_finite(packet.snr_db), 1),
        "size": len(packet.payload),
        "data": base64.b64encode(packet.payload).decode(),
    }
