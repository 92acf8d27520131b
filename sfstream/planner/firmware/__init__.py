"""Source code for the node, put together from the fragments in templates/."""

from sfstream.planner.firmware.arduino import arduino_sketch
from sfstream.planner.firmware.c99 import c_header

__all__ = ["arduino_sketch", "c_header"]
