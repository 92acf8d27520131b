"""Receive LoRa far below the noise at which LoRa gives up.

The names in `__all__` are the public API. Each is imported on first use, so that planning a packet never loads
the receiver.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Channel": "records",
    "Implicit": "records",
    "Operator": "graph",
    "Packet": "records",
    "Plan": "planner",
    "Radio": "sources.soapy",
    "Samples": "records",
    "SfstreamError": "errors",
    "Source": "graph",
    "from_array": "graph",
    "fuse_gateways": "gateways.host",
    "load_pipeline": "pipeline",
    "open_recording": "sources.files",
    "plan": "planner",
    "read_packets": "sinks.files",
    "receive": "receiver",
    "to_file": "sinks.files",
    "to_jsonl": "sinks.jsonl",
    "to_zarr": "sinks.zarr",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sfstream' has no attribute {name!r}")
    return getattr(import_module(f"sfstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
