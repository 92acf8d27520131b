"""From a format's name to a function that adds `decoded` to a packet."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sfstream.payloads import aprs, ciphers, layout, lorawan, meshcore, meshtastic, own
from sfstream.payloads.fields import Fields, Malformed, listed
from sfstream.payloads.key_files import load_keys
from sfstream.payloads.keys import Keys
from sfstream.rx.packet import Packet
from sfstream.support.errors import require
from sfstream.support.escaping import escaped
from sfstream.support.importing import find_named, suggestion
from sfstream.support.log import warn

NETWORKS = {"meshtastic": meshtastic, "meshcore": meshcore, "lorawan": lorawan, "aprs": aprs}
PUBLISHED_KEYS = ("meshtastic", "meshcore")
BY_SYNC_WORD = {0x34: "lorawan", 0x2B: "meshtastic"}

Format = str | Callable[[bytes], Any]
KeySources = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None


def _function_named(name: str) -> Callable[[bytes], Any]:
    if name.lower().startswith(layout.PREFIX):
        return layout.Layout(name)
    own_forms = f'your own is written "file.py:function", "module:function" or like "{layout.EXAMPLE}"'
    require(":" in name, f"unknown format {name!r:.30}; {suggestion(name.lower(), NETWORKS)} ({own_forms})")
    function = find_named(name, Path())
    require(callable(function), f"{name} is not a function")
    return function


class Decoder:
    def __init__(self, format: Format, keys: KeySources = None) -> None:
        require(isinstance(format, str) or callable(format), "a format is a name, such as meshtastic, or a function")
        sources = [keys] if isinstance(keys, str | os.PathLike) else list(keys or ())
        self._network = NETWORKS.get(format.lower()) if isinstance(format, str) else None
        if self._network:
            self.name = str(format).lower()
        else:
            self._function = _function_named(format) if isinstance(format, str) else format
            is_layout = isinstance(self._function, layout.Layout)
            self.name = "struct" if is_layout else str(getattr(self._function, "__name__", "function"))
        require(not sources or self._network not in (None, aprs), f"{self.name} takes no keys")
        self._keys = load_keys(sources)
        require(not sources or getattr(self._keys, self.name), f"the keys that were given hold none for {self.name}")
        self._keys.can_decrypt = ciphers.is_available()
        require(self._keys.can_decrypt or not sources, f"keys need the cryptography package: {ciphers.INSTALL}")
        if not self._keys.can_decrypt and self.name in PUBLISHED_KEYS:
            warn(f"{self.name}'s messages stay encrypted without the cryptography package: {ciphers.INSTALL}")

    def fields(self, payload: bytes) -> Fields | None:
        """With `summary`, a printable line; and with `error` if it did not parse."""
        fields: Fields = {"format": self.name}
        try:
            if self._network:
                self._network.read(payload, self._keys, fields)
                summary = self._network.describe(fields)
            elif (given := own.call(self._function, payload)) is None:
                return None
            else:
                summary = str(given.pop("summary", None) or listed(given))
                fields |= given
        except Malformed as reason:
            fields["error"], summary = str(reason), f"does not parse as {self.name}: {reason}"
        return fields | {"summary": escaped(summary)}

    def __call__(self, packet: Packet) -> Packet:
        """One that failed its check, or is unsure, gets nothing."""
        return replace(packet, decoded=None if packet.verified is False else self.fields(packet.payload))


def likely_format(packet: Packet) -> str | None:
    """MeshCore and APRS share the usual sync word, so they must prove themselves."""
    if packet.protocol != "lora":
        return None
    if packet.sync_word in BY_SYNC_WORD:
        return BY_SYNC_WORD[packet.sync_word]
    if packet.payload.startswith(aprs.MARKER):
        return "aprs"
    fields: Fields = {}
    try:
        meshcore.read(packet.payload, Keys(ciphers.is_available()), fields)
    except Malformed:
        return None
    return "meshcore" if fields.get("signature") == "ok" or fields.get("channel") else None
