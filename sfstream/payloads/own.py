"""A user's function as a parser. Whatever it gives must fit JSON and msgpack alike."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

from sfstream.payloads.fields import Fields, Malformed, expect
from sfstream.support.errors import SfstreamError
from sfstream.support.tracebacks import describe_bug

MOST_DEPTH = 16
MOST_CHARACTERS = 2**14  # so that a stored packet can be read back


def _plain(value: Any, depth: int = 0) -> Any:
    expect(depth < MOST_DEPTH, "the function's result is nested too deeply")
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    elif hasattr(value, "_asdict") or hasattr(value, "tolist"):  # a named tuple, or numpy's
        value = value._asdict() if hasattr(value, "_asdict") else value.tolist()
    if isinstance(value, Mapping):
        return {str(_plain(str(name))): _plain(each, depth + 1) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, depth + 1) for each in value]
    if isinstance(value, bytes | bytearray | memoryview):
        return value.hex()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return int(value)
    return str(value).encode(errors="replace").decode()


def call(function: Callable[[bytes], Any], payload: bytes) -> Fields | None:
    """None if the function gives that, for a payload that is not its own. Its failure is the payload's reason."""
    try:
        result = _plain(function(payload))
    except Malformed:
        raise
    except (ValueError, SfstreamError) as error:
        raise Malformed(_plain(str(error)[:200] or "the function refused it")) from None
    except Exception as error:
        raise Malformed(_plain(describe_bug(error)[:400])) from None
    expect(len(json.dumps(result)) <= MOST_CHARACTERS, "the function's result is too long")
    return result if result is None or isinstance(result, dict) else {"value": result}
