"""Keys from files and Meshtastic share URLs. No message here quotes what was given, since any of it may be a key."""

import base64
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sfstream.networks.presets import meshtastic_modems
from sfstream.payloads import protobuf
from sfstream.payloads.fields import Malformed
from sfstream.payloads.keys import GroupKey, Keys, Session, hashtag_key, meshtastic_key
from sfstream.support.errors import SfstreamError, require
from sfstream.support.text_files import read_text

VERSION = 1
SECTIONS = ("meshtastic", "meshcore", "lorawan")
SESSION_KEYS = ("nwkskey", "appskey")
_CHANNEL = {2: ("secret", "bytes"), 3: ("name", "text")}
_MODEM = {1: ("has_preset", "bool"), 2: ("preset", "uint")}


def is_share_url(text: str) -> bool:
    return bool(re.match(r"\s*(https?://|(www\.)?meshtastic\.org/)\S*#", text, re.IGNORECASE))


def _from_base64(text: str) -> bytes:
    bare = text.strip().rstrip("=").replace("-", "+").replace("_", "/")
    return base64.b64decode(bare + "=" * (-len(bare) % 4), validate=True)


def _shared(url: str) -> list[GroupKey]:
    try:
        fields = list(protobuf.wire_fields(_from_base64(unquote(url.rpartition("#")[2]).partition("?")[0])))
        parts = [(number, value) for number, wire, value in fields if wire == protobuf.DELIMITED]
        channels = [protobuf.message(value, _CHANNEL) for number, value in parts if number == 1]
        modem = protobuf.message(dict(parts)[2], _MODEM) if 2 in dict(parts) else {"has_preset": True}
    except (ValueError, Malformed):
        channels = []
    require(channels, "that is not a whole Meshtastic share URL; copy it again, and put it in quotes")
    names = {each.number: each.name for each in meshtastic_modems()}
    unnamed = names.get(modem.get("preset", 0), "") if modem.get("has_preset") else "Custom"
    primary = channels[0].get("secret", b"")  # which a later channel without a key shares
    return [GroupKey(each.get("name") or unnamed, meshtastic_key(each.get("secret") or primary)) for each in channels]


def _secret(text: Any, sizes: Iterable[int], place: str) -> bytes:
    """Hexadecimal, however its bytes are parted, or base64."""
    require(isinstance(text, str), f"{place} must be text, in quotes")
    digits = re.sub(r"0x|[\s,:{}]", "", text.lower())
    try:
        secret = bytes.fromhex(digits) if re.fullmatch(r"([0-9a-f]{32}){1,2}", digits) else _from_base64(text)
    except ValueError:
        raise SfstreamError(f"{place} is neither hexadecimal nor base64") from None
    require(len(secret) in sizes, f"{place} has {len(secret)} bytes, and not {' or '.join(map(str, sizes))}")
    return secret


def _add_session(keys: Keys, address: str, given: Any, place: str) -> None:
    require(re.fullmatch(r"(0x)?[0-9a-f]{8}", address.lower()), f"{place} must be named by a DevAddr of 8 hex digits")
    named = {re.sub("[_-]", "", name.lower()): text for name, text in given.items()} if isinstance(given, dict) else {}
    require(named and set(named) <= set(SESSION_KEYS), f"{place} takes NwkSKey, AppSKey or both")
    secrets = (_secret(named[name], [16], f"{place}'s {name}") if name in named else None for name in SESSION_KEYS)
    keys.lorawan[int(address, 16)] = Session(*secrets)


def _add_entry(keys: Keys, section: str, name: str, given: Any, place: str) -> None:
    if section == "lorawan":
        _add_session(keys, name, given, place)
    elif section == "meshcore":
        is_hashtag = name.startswith("#") and given == ""
        keys.meshcore.append(GroupKey(name, hashtag_key(name) if is_hashtag else _secret(given, [16], place)))
    elif isinstance(given, str) and is_share_url(given):
        keys.meshtastic += _shared(given)
    else:
        keys.meshtastic.append(GroupKey(name, meshtastic_key(_secret(given, [0, 1, 16, 32], place))))


def _add_file(keys: Keys, path: Path) -> None:
    require(os.path.exists(path), "--keys takes a file or a Meshtastic share URL, and there is no such file")  # noqa: PTH110
    text = read_text(path, "a file of keys")
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if lines and all(map(is_share_url, lines)):
        keys.meshtastic += [each for line in lines for each in _shared(line)]
        return
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at (line \d+)", str(error))
        raise SfstreamError(f"{path}{f', {line[1]}' if line else ''}: not valid TOML; put keys in quotes") from None
    require(
        content.pop("version", VERSION) == VERSION, f"{path} is not version {VERSION} of its format: upgrade sfstream"
    )
    require(content, f"{path} holds no keys")
    for section, entries in content.items():
        is_known = section.lower() in SECTIONS and isinstance(entries, dict)
        require(is_known, f"{path}: each key belongs under [meshtastic], [meshcore] or [lorawan]")
        for number, (name, given) in enumerate(entries.items(), 1):
            _add_entry(keys, section.lower(), name, given, f"{path}: entry {number} under [{section}]")


def load_keys(sources: Iterable[str | os.PathLike[str]]) -> Keys:
    keys = Keys()
    for source in sources:
        require(isinstance(source, str | os.PathLike), "keys are given as a file's path or a Meshtastic share URL")
        if isinstance(source, str) and is_share_url(source):
            keys.meshtastic += _shared(source)
        else:
            _add_file(keys, Path(source))
    return keys
