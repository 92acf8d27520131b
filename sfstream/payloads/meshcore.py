"""MeshCore: a route and a path, and then signed adverts, channel messages and private ones."""

import hashlib
import hmac

from sfstream.payloads import ciphers
from sfstream.payloads.fields import Cursor, Fields, expect, place, text_of
from sfstream.payloads.keys import MESHCORE_PUBLIC, GroupKey, Keys

ROUTES = ("transport_flood", "flood", "direct", "transport_direct")
TYPES = ("request", "response", "text", "ack", "advert", "group_text", "group_data", "anonymous_request", "path")
TYPES_BY_NUMBER = dict(enumerate((*TYPES, "trace", "multipart", "control"))) | {15: "custom"}
ROLES = {1: "chat", 2: "repeater", 3: "room", 4: "sensor"}
HAS_PLACE, HAS_FEATURES, HAS_NAME = 0x10, (0x20, 0x40), 0x80
MOST_PATH_BYTES, MOST_ADVERT_BYTES = 64, 32


def _read_advert(cursor: Cursor, keys: Keys, out: Fields) -> None:
    key, stamp, signature = cursor.take(32, "public key"), cursor.take(4, "time"), cursor.take(64, "signature")
    about = Cursor(cursor.rest[:MOST_ADVERT_BYTES])  # no more is signed
    out |= {"public_key": key.hex(), "time": int.from_bytes(stamp, "little")}
    if keys.can_decrypt:
        out["signature"] = "ok" if ciphers.is_signed(key, signature, key + stamp + about.rest) else "failed"
    flags = about.number(1, "flags") if about.rest else 0
    out["role"] = ROLES.get(flags & 0x0F, "unknown")
    if flags & HAS_PLACE:
        out["position"] = {name: about.number(4, name, signed=True) / 1e6 for name in ("latitude", "longitude")}
    about.take(2 * sum(bool(flags & bit) for bit in HAS_FEATURES), "features")
    if flags & HAS_NAME:
        out["name"] = text_of(about.rest.partition(b"\0")[0])


def _read_group(cursor: Cursor, keys: Keys, out: Fields) -> None:
    channel_hash, code = cursor.number(1, "channel"), cursor.take(2, "MAC")
    out |= {"channel_hash": channel_hash, "channel": None, "encrypted": True}
    expect(cursor.rest and len(cursor.rest) % ciphers.BLOCK_BYTES == 0, "its message is not whole blocks of 16 bytes")
    for channel, key in [*keys.meshcore, GroupKey("Public", MESHCORE_PUBLIC)] * keys.can_decrypt:
        if hashlib.sha256(key).digest()[0] == channel_hash and hmac.digest(key, cursor.rest, "sha256")[:2] == code:
            plain = Cursor(ciphers.aes_ecb_decrypt(key, cursor.rest))
            out |= {"channel": channel, "encrypted": False}
            if out["type"] == "group_data":
                out["data_type"] = plain.number(2, "data type")
                out["data"] = plain.take(plain.number(1, "length"), "data").hex()
            else:
                out["time"] = plain.number(4, "time")
                name, colon, text = text_of(plain.rest[1:].partition(b"\0")[0]).partition(": ")
                out |= {"name": name, "text": text} if colon else {"text": name}
            return


def read(payload: bytes, keys: Keys, out: Fields) -> None:
    cursor = Cursor(payload)
    header = cursor.number(1, "header")
    expect(header >> 6 == 0, f"it is version {1 + (header >> 6)} of MeshCore's format, and only 1 is known")
    route, kind = ROUTES[header & 3], TYPES_BY_NUMBER.get(header >> 2, f"reserved_{header >> 2}")
    out |= {"route": route, "type": kind}
    if route.startswith("transport"):
        out["transport_codes"] = [cursor.number(2, "transport codes") for _ in range(2)]
    size, hops = divmod(cursor.number(1, "path") + 64, 64)
    expect(size < 4 and size * hops <= MOST_PATH_BYTES, "its path is too long")
    out["path"] = [cursor.take(size, "path").hex() for _ in range(hops)]
    if kind == "advert":
        _read_advert(cursor, keys, out)
    elif kind in ("group_text", "group_data"):
        _read_group(cursor, keys, out)
    elif kind in ("request", "response", "text", "path", "anonymous_request"):
        out["receiver"] = cursor.take(1, "receiver").hex()
        out |= {"sender": cursor.take(32 if kind == "anonymous_request" else 1, "sender")[:1].hex(), "encrypted": True}
    else:
        out["data"] = cursor.rest.hex()


def _content(fields: Fields) -> str:
    if fields["type"] == "advert":
        at = f" at {place(fields['position'])}" if "position" in fields else ""
        forged = ", WRONGLY SIGNED" * (fields.get("signature") == "failed")
        return f'advert of {fields["role"]} "{fields.get("name", "")}" ({fields["public_key"][:8]}){at}{forged}'
    if "text" in fields:
        return f'{fields.get("name", "someone")} on {fields["channel"]}: "{fields["text"]}"'
    kind = fields["type"].replace("_", " ")
    if "channel_hash" in fields:
        unknown = f"channel 0x{fields['channel_hash']:02x}, and no key fits"
        return f"{kind} on {fields['channel'] or unknown}"
    return kind + (f" from {fields['sender']} to {fields['receiver']}, encrypted" if "sender" in fields else "")


def describe(fields: Fields) -> str:
    path = f" via {','.join(fields['path'])}" * bool(fields["path"] and fields["type"] != "trace")
    return f"{fields['route'].replace('_', ' ')}{path}: {_content(fields)}"
