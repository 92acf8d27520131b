"""The keys that a parser may use. None of them is ever shown, not even by `repr`."""

import base64
import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple

# Both are published, and every node starts with them.
MESHTASTIC_DEFAULT = bytes.fromhex("d4f1bb3a20290759f0bcffabcf4e6901")
MESHCORE_PUBLIC = base64.b64decode("izOH6cXN6mrJ5e26oRXNcg==")


class GroupKey(NamedTuple):
    channel: str
    key: bytes  # empty for a channel that is not encrypted


class Session(NamedTuple):
    network_key: bytes | None
    application_key: bytes | None


@dataclass(repr=False)
class Keys:
    """The user's own."""

    can_decrypt: bool = True
    meshtastic: list[GroupKey] = field(default_factory=list)
    meshcore: list[GroupKey] = field(default_factory=list)
    lorawan: dict[int, Session] = field(default_factory=dict)  # by DevAddr


def meshtastic_key(secret: bytes) -> bytes:
    """As the firmware widens it: one byte picks a variant of the default, and others are padded."""
    if secret in (b"", b"\0"):
        return b""
    if len(secret) == 1:
        return MESHTASTIC_DEFAULT[:-1] + secret
    return secret.ljust(16 if len(secret) <= 16 else 32, b"\0")


def hashtag_key(channel: str) -> bytes:
    """A MeshCore channel whose name begins with # is open to all who know the name."""
    return hashlib.sha256(channel.encode()).digest()[:16]
