"""Who has been heard, and how well."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from sfstream.phy.modem import CODING_RATES, SPREADING_FACTORS
from sfstream.planner import comparison, sensitivity
from sfstream.protocols.sfusion import Mode
from sfstream.rx.packet import Packet

MOST_POINTS = 60
MOST_NAME = 40
ADDRESSES = {
    "meshtastic": ["sender"],
    "lorawan": ["dev_addr", "dev_eui"],
    "aprs": ["source"],
    "meshcore": ["public_key"],
}


def address_of(packet: Packet) -> str | None:
    if packet.verified is False:
        return None
    if packet.node is not None:
        return f"node {packet.node}"
    fields = packet.decoded or {}
    if (
        "error" in fields
        or "failed" in (fields.get("mic"), fields.get("signature"))
        or "down" in str(fields.get("type"))
    ):
        return None
    return next(
        (str(fields[name])[:16] for name in ADDRESSES.get(fields.get("format", ""), ()) if name in fields), None
    )


def _is_relayed(fields: dict[str, Any]) -> bool:
    """Its signal is then the relay's."""
    if fields.get("format") == "aprs":
        return any(call.endswith("*") for call in fields.get("path", ()))
    return fields.get("format") in ADDRESSES and bool(
        fields.get("hops") or fields.get("path") or fields.get("via_mqtt")
    )


def margin_db(packet: Packet) -> float | None:
    """Over the SNR at which 90% of such packets arrive in simulation."""
    if (
        packet.sf not in SPREADING_FACTORS
        or packet.cr not in CODING_RATES
        or packet.protocol not in ("lora", "sfusion")
    ):
        return None
    if packet.protocol == "lora":
        return round(packet.snr_db - comparison.steady_sensitivity_db(packet.sf, packet.cr), 1)
    mode = Mode(packet.sf, packet.m, packet.cr, paper=packet.verified is None)
    margin = packet.snr_db - sensitivity.sensitivity_db(mode, bandwidth_hz=packet.bandwidth_hz)
    return round(margin, 1) if math.isfinite(margin) else None


@dataclass
class Node:
    address: str
    name: str = ""
    count: int = 0
    last_s: float = 0.0
    margin_db: float | None = None
    points: deque[tuple[float, float, float]] = field(default_factory=lambda: deque(maxlen=MOST_POINTS))

    def hear(self, packet: Packet) -> None:
        fields = packet.decoded if packet.decoded and packet.decoded.get("format") in ADDRESSES else {}
        name = fields.get("node_info", {}).get("long_name") or (fields.get("name") if "public_key" in fields else None)
        self.name, self.count = str(name or self.name)[:MOST_NAME], self.count + 1
        self.last_s = max(self.last_s, round(float(packet.time_s), 2))
        if not _is_relayed(fields) and math.isfinite(packet.snr_db + packet.cfo_hz):
            self.points.append((round(float(packet.time_s), 2), round(float(packet.snr_db), 1), round(packet.cfo_hz)))
            self.margin_db = margin_db(packet)

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"points": list(self.points)}
