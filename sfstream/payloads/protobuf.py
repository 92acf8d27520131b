"""Protocol Buffers' wire format, read against a table of field numbers."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

from sfstream.payloads.fields import Cursor, Fields, expect, text_of, tidy

VARINT, FIXED_64, DELIMITED, FIXED_32 = 0, 1, 2, 5
Schema = Mapping[int, tuple[str, str]]  # by field number: a name and a kind

_KINDS: dict[str, tuple[int, Any]] = {
    "uint": (VARINT, lambda value: value % 2**32),
    "int": (VARINT, lambda value: (value + 2**31) % 2**32 - 2**31),
    "bool": (VARINT, bool),
    "fixed": (FIXED_32, lambda value: int.from_bytes(value, "little")),
    "sfixed": (FIXED_32, lambda value: int.from_bytes(value, "little", signed=True)),
    "float": (FIXED_32, lambda value: tidy(*struct.unpack("<f", value))),
    "text": (DELIMITED, text_of),
    "hex": (DELIMITED, bytes.hex),
    "bytes": (DELIMITED, bytes),
}


def _varint(cursor: Cursor) -> int:
    value, shift, byte = 0, 0, 0x80
    while byte & 0x80:
        expect(shift < 70, "a number in its protobuf does not end")
        byte = cursor.number(1, "protobuf")
        value, shift = value | (byte & 0x7F) << shift, shift + 7
    return value


def wire_fields(data: bytes) -> Iterator[tuple[int, int, Any]]:
    """Each field's number, wire type, and whole number or bytes."""
    cursor = Cursor(data)
    while cursor.rest:
        number, wire = divmod(_varint(cursor), 8)
        expect(number and wire in (VARINT, FIXED_64, DELIMITED, FIXED_32), "it is no protobuf")
        if wire == VARINT:
            yield number, wire, _varint(cursor)
        else:
            size = _varint(cursor) if wire == DELIMITED else 4 if wire == FIXED_32 else 8
            yield number, wire, cursor.take(size, "protobuf")


def message(data: bytes, schema: Schema) -> Fields:
    """The fields that are present and known."""
    fields = {}
    for number, wire, value in wire_fields(data):
        if number in schema:
            name, kind = schema[number]
            expect(wire == _KINDS[kind][0], f"its {name} is of the wrong type")
            fields[name] = _KINDS[kind][1](value)
    return fields
