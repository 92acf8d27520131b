"""Meshtastic: a plain header, and a protobuf under AES-CTR with the channel's key."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from operator import xor

from sfstream.networks.presets import meshtastic_modems
from sfstream.payloads import ciphers
from sfstream.payloads.fields import Cursor, Fields, Malformed, expect, listed, place, text_of
from sfstream.payloads.keys import MESHTASTIC_DEFAULT, GroupKey, Keys
from sfstream.payloads.protobuf import Schema, message, wire_fields

EVERYONE = "!ffffffff"
TEXT, POSITION, NODE_INFO, ADMIN, TELEMETRY = 1, 3, 4, 6, 67
MOST_DATA_FIELD = 15

_DATA = {1: ("port", "uint"), 2: ("data", "bytes"), 3: ("wants_response", "bool"), 6: ("request_id", "fixed")}
_DATA |= {7: ("reply_id", "fixed")}
_POSITION = {1: ("latitude", "sfixed"), 2: ("longitude", "sfixed"), 3: ("altitude_m", "int"), 4: ("time", "fixed")}
_POSITION |= {19: ("satellites", "uint"), 23: ("precision_bits", "uint")}
_USER = {1: ("id", "text"), 2: ("long_name", "text"), 3: ("short_name", "text"), 5: ("hardware_model", "uint")}
_USER |= {6: ("is_licensed", "bool"), 7: ("role", "uint"), 8: ("public_key", "hex")}


def _numbered(names: str) -> Schema:
    """From 1 on. A name with # is a whole number, and the others are floats."""
    return {n: (name.rstrip("#"), "uint" if "#" in name else "float") for n, name in enumerate(names.split(), 1)}


_METRICS = {
    2: ("device", "battery_level# voltage channel_utilization air_util_tx uptime_seconds#"),
    3: (
        "environment",
        "temperature relative_humidity barometric_pressure gas_resistance voltage current iaq# distance lux white_lux "
        "ir_lux uv_lux wind_direction# wind_speed weight wind_gust wind_lull radiation rainfall_1h rainfall_24h "
        "soil_moisture# soil_temperature",
    ),
    4: (
        "air_quality",
        "pm10_standard# pm25_standard# pm100_standard# pm10_environmental# pm25_environmental# pm100_environmental# "
        "particles_03um# particles_05um# particles_10um# particles_25um# particles_50um# particles_100um# co2#",
    ),
    5: ("power", "ch1_voltage ch1_current ch2_voltage ch2_current ch3_voltage ch3_current"),
    6: (
        "local_stats",
        "uptime_seconds# channel_utilization air_util_tx num_packets_tx# num_packets_rx# num_packets_rx_bad# "
        "num_online_nodes# num_total_nodes#",
    ),
}


def _position(data: bytes) -> Fields:
    position = message(data, _POSITION)
    return position | {name: position[name] / 1e7 for name in ("latitude", "longitude") if name in position}


def _telemetry(data: bytes) -> Fields:
    groups = message(data, {1: ("time", "fixed")} | {n: (name, "bytes") for n, (name, _) in _METRICS.items()})
    return groups | {
        name: message(groups[name], _numbered(names)) for name, names in _METRICS.values() if name in groups
    }


def _hash(each: GroupKey) -> int:
    return reduce(xor, each.channel.encode() + each.key, 0)


def _candidates(channel_hash: int, keys: Keys) -> Iterator[tuple[str | None, bytes]]:
    """Last come the published key and none at all, for channels whose names are not known."""
    usual = [GroupKey(modem.name, MESHTASTIC_DEFAULT) for modem in meshtastic_modems()]
    yield from (each for each in keys.meshtastic + usual if _hash(each) == channel_hash)
    yield from ((None, MESHTASTIC_DEFAULT), (None, b""))


def _opened(plain: bytes, is_named: bool) -> Fields | None:
    """Nothing vouches for a key but that the result is well formed. Without a channel's hash, it must be more so."""
    with suppress(Malformed):
        numbers = [number for number, _, _ in wire_fields(plain)]
        data = message(plain, _DATA)
        is_ordered = numbers == sorted(set(numbers)) and max(numbers, default=0) <= MOST_DATA_FIELD
        if is_ordered and data.get("port") and (is_named or "data" in data):
            return data
    return None


def _read_data(data: Fields, out: Fields) -> None:
    content = data.pop("data", b"")
    out |= data
    if data["port"] == TEXT:
        out["text"] = text_of(content)
    elif data["port"] == POSITION:
        out["position"] = _position(content)
    elif data["port"] == NODE_INFO:
        out["node_info"] = message(content, _USER)
    elif data["port"] == TELEMETRY:
        out["telemetry"] = _telemetry(content)
    elif data["port"] != ADMIN:  # which can carry keys
        out["data"] = content.hex()


def read(payload: bytes, keys: Keys, out: Fields) -> None:
    expect(len(payload) >= 16, "it is shorter than Meshtastic's header of 16 bytes")
    cursor = Cursor(payload)
    receiver, sender, number, flags, channel_hash, next_hop, relay = (
        cursor.number(n, "header") for n in (4, 4, 4, 1, 1, 1, 1)
    )
    hop_limit, hop_start = flags & 7, flags >> 5
    out |= {"sender": f"!{sender:08x}", "receiver": f"!{receiver:08x}", "id": number}
    out |= {
        "hop_limit": hop_limit,
        "hop_start": hop_start,
        "hops": hop_start - hop_limit if hop_start >= hop_limit else None,
    }
    out |= {"wants_ack": bool(flags & 8), "via_mqtt": bool(flags & 16), "next_hop": next_hop, "relay": relay}
    out |= {"channel_hash": channel_hash, "channel": None, "encrypted": True}
    counter = number.to_bytes(8, "little") + sender.to_bytes(8, "little")
    for channel, key in _candidates(channel_hash, keys):
        if keys.can_decrypt or not key:
            plain = ciphers.aes_ctr(key, counter, cursor.rest) if key else cursor.rest
            if data := _opened(plain, channel is not None):
                out |= {"channel": channel, "encrypted": False}
                _read_data(data, out)
                return


def _content(fields: Fields) -> str:
    if fields["encrypted"]:
        is_direct = fields["channel_hash"] == 0 and fields["receiver"] != EVERYONE
        return "a private message" if is_direct else "encrypted, and no key fits"
    if "text" in fields:
        return f'"{fields["text"]}"'
    if "position" in fields:
        return f"position {place(fields['position']) or 'not given'}"
    if "node_info" in fields:
        return f'node "{fields["node_info"].get("long_name", "")}" ({fields["node_info"].get("short_name", "")})'
    if "telemetry" in fields:
        return (
            "; ".join(listed(group) for group in fields["telemetry"].values() if isinstance(group, dict)) or "telemetry"
        )
    return f"port {fields['port']}"


def describe(fields: Fields) -> str:
    receiver = "all" if fields["receiver"] == EVERYONE else fields["receiver"]
    channel = fields["channel"] or f"channel 0x{fields['channel_hash']:02x}"
    hops = f", {fields['hops']} hop{'s' * (fields['hops'] > 1)}" if fields["hops"] else ""
    return f"{fields['sender']} to {receiver} on {channel}{hops}: {_content(fields)}"
