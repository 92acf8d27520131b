"""LoRaWAN frames, with the MIC and encryption of version 1.0.x."""

import struct

from sfstream.payloads import ciphers
from sfstream.payloads.fields import Cursor, Fields, expect
from sfstream.payloads.keys import Keys, Session

TYPES = ("join_request", "join_accept", "unconfirmed_up", "unconfirmed_down", "confirmed_up", "confirmed_down")
OTHER_TYPES = ("rejoin_request", "proprietary")
MIC_BYTES = 4
COUNTER_LAPS = 64  # only 16 bits of the counter are sent, and the MIC tells the rest


def _block(first: int, is_down: bool, address: int, counter: int, last: int) -> bytes:
    return struct.pack("<B4xBIIxB", first, is_down, address, counter, last)


def _whole_counter(frame: bytes, key: bytes, is_down: bool, address: int, counter: int) -> int | None:
    """The one with which the MIC holds."""
    signed, mic = frame[:-MIC_BYTES], frame[-MIC_BYTES:]
    for whole in range(counter, COUNTER_LAPS << 16, 2**16):
        if ciphers.aes_cmac(key, _block(0x49, is_down, address, whole, len(signed)) + signed)[:MIC_BYTES] == mic:
            return whole
    return None


def _read_data(frame: bytes, cursor: Cursor, keys: Keys, out: Fields) -> None:
    address, control, counter = (cursor.number(size, "frame header") for size in (4, 1, 2))
    out |= {"dev_addr": f"{address:08X}", "counter": counter, "adr": bool(control & 0x80), "ack": bool(control & 0x20)}
    out["options"] = cursor.take(control & 0x0F, "MAC options").hex()
    out["port"] = cursor.number(1, "port") if cursor.rest else None
    out["encrypted"] = bool(cursor.rest)
    is_down, session = out["type"].endswith("down"), keys.lorawan.get(address, Session(None, None))
    if session.network_key:
        whole = _whole_counter(frame, session.network_key, is_down, address, counter)
        out["mic"] = "failed" if whole is None else "ok"
        if whole is None:
            return
        out["counter"] = whole
    key = session.application_key if out["port"] else session.network_key
    if key and cursor.rest:
        plain = ciphers.aes_ctr(key, _block(0x01, is_down, address, out["counter"], 1), cursor.rest)
        out |= {"encrypted": False, "data": plain.hex()}


def read(payload: bytes, keys: Keys, out: Fields) -> None:
    expect(payload and payload[0] & 3 == 0, "its first byte names no LoRaWAN version")
    out["type"], cursor = (*TYPES, *OTHER_TYPES)[payload[0] >> 5], Cursor(payload[1:-MIC_BYTES])
    if out["type"] == "join_request":
        expect(len(payload) == 23, f"a join request has 23 bytes, not {len(payload)}")
        out |= {name: f"{cursor.number(8, name):016X}" for name in ("join_eui", "dev_eui")}
        out["dev_nonce"] = cursor.number(2, "nonce")
    elif out["type"] == "join_accept":
        expect(len(payload) in (17, 33), f"a join accept has 17 or 33 bytes, not {len(payload)}")
        out["encrypted"] = True
    elif out["type"] in TYPES:
        _read_data(payload, cursor, keys, out)


def describe(fields: Fields) -> str:
    kind = fields["type"].replace("_", " ")
    if "dev_eui" in fields:
        return f"{kind} from DevEUI {fields['dev_eui']}, JoinEUI {fields['join_eui']}"
    if "dev_addr" not in fields:
        return kind
    facts = [kind, f"DevAddr {fields['dev_addr']}", f"counter {fields['counter']}"]
    facts += [f"port {fields['port']}"] * (fields["port"] is not None)
    facts += {"ok": ["MIC ok"], "failed": ["MIC FAILED"]}.get(fields.get("mic", ""), [])
    return ", ".join(facts) + (f": {fields['data']}" if "data" in fields else "")
