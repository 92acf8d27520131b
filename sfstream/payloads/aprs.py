"""LoRa APRS: three marker bytes, and then a line in the TNC2 monitor format."""

import re

from sfstream.payloads.aprs_positions import read_mic_e, read_position
from sfstream.payloads.fields import Fields, Malformed, expect, place, text_of
from sfstream.payloads.keys import Keys

MARKER = b"<\xff\x01"
_CALL = r"[A-Za-z0-9-]{1,9}"
_LINE = re.compile(rf"({_CALL})>({_CALL})((?:,{_CALL}\*?)*):(.*)", re.DOTALL)
_MESSAGE = re.compile(r"([^:]{9}):(.*?)(?:\{([A-Za-z0-9}]{1,5}))?", re.DOTALL)
_OBJECT = re.compile(r"(.{9})[*_]\d{6}[zh/](.*)", re.DOTALL)
STAMP_CHARACTERS = 7


def _read_message(body: str, out: Fields) -> None:
    if not (message := _MESSAGE.fullmatch(body)):
        raise Malformed("its message names no addressee")
    out |= {"addressee": message[1].strip(), "message": message[2].strip()}
    out |= {"message_id": message[3]} if message[3] else {}


def _read_information(kind: str, body: str, out: Fields) -> None:
    if kind in "!=/@":
        out["type"] = "position"
        read_position(body[STAMP_CHARACTERS * (kind in "/@") :], out)
    elif kind in "`'":
        out["type"] = "position"
        read_mic_e(out["destination"], body, out)
    elif kind == ";" and (named := _OBJECT.fullmatch(body)):
        out |= {"type": "object", "name": named[1].strip()}
        read_position(named[2], out)
    elif kind == ":":
        out["type"] = "message"
        _read_message(body, out)
    elif kind == ">":
        out |= {"type": "status", "comment": body.strip()}
    else:
        out |= {"type": "other", "comment": kind + body}


def read(payload: bytes, keys: Keys, out: Fields) -> None:
    if not (line := _LINE.fullmatch(text_of(payload.removeprefix(MARKER)).rstrip("\r\n\0"))):
        raise Malformed("it does not begin SOURCE>DESTINATION:")
    out |= {"source": line[1], "destination": line[2], "path": line[3].split(",")[1:]}
    expect(line[4], "it has nothing after its path")
    _read_information(line[4][0], line[4][1:], out)


def describe(fields: Fields) -> str:
    sender = fields["source"] + f" via {','.join(fields['path'])}" * bool(fields["path"])
    if "message" in fields:
        return f'{sender} to {fields["addressee"]}: "{fields["message"]}"'
    comment = f'"{fields["comment"]}"' if fields.get("comment") else ""
    return f"{sender}: {' '.join(filter(None, (fields.get('name'), place(fields.get('position', {})), comment)))}"
