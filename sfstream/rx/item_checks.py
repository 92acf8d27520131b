"""What the built-in steps rely on in an item. A fault is named by its field, before it can surface somewhere else."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from sfstream.rx.channel import Channel
from sfstream.rx.items import (
    CANDIDATE_FIELDS,
    DELIMITER_CHIRPS,
    Accumulated,
    Baseband,
    Burst,
    Combined,
    Dechirped,
    Detected,
    Offsets,
    Paths,
    Preamble,
    Samples,
    View,
)
from sfstream.support.errors import SfstreamError


class _Field:
    """A value, and the way to it from the item."""

    def __init__(self, value: Any, name: str) -> None:
        self.value, self.name = value, name

    def __truediv__(self, name: str) -> "_Field":
        return _Field(getattr(self.value, name), f"{self.name}.{name}")

    def require(self, holds: object, wanted: str) -> None:
        if not holds:
            is_array = isinstance(self.value, np.ndarray)
            found = f"{self.value.dtype} of shape {self.value.shape}" if is_array else f"{self.value!r:.60}"
            raise SfstreamError(f"{self.name} must be {wanted}, not {found}")

    def of_type(self, kind: type) -> None:
        self.require(isinstance(self.value, kind), f"of type {kind.__name__}")
        if check := _CHECKS.get(kind):
            check(self)

    def number(self, least: float = -math.inf, is_whole: bool = False) -> None:
        kinds: Any = (int, Integral) if is_whole else (float, int, Real)  # the abstract ones are slow to ask
        if not (isinstance(self.value, kinds) and math.isfinite(self.value) and self.value >= least):
            wanted = "a whole number" if is_whole else "a finite number"
            self.require(False, wanted + f" of {least:g} or more" * math.isfinite(least))

    def array(self, *shape: int | str, kinds: str = "iuf", is_finite: bool = False) -> None:
        """A word in the shape allows any length."""
        value = self.value
        fits = isinstance(value, np.ndarray) and value.ndim == len(shape) and value.dtype.kind in kinds
        fits = fits and all(isinstance(n, str) or n == length for n, length in zip(shape, value.shape, strict=True))
        if not fits:
            self.require(False, f"{'an' if 'c' in kinds else 'a real'} array of shape ({', '.join(map(str, shape))})")
        if is_finite and not np.isfinite(value).all():
            raise SfstreamError(f"{self.name} holds NaN or infinity")

    def members(self, count: int | None = None) -> list["_Field"]:
        self.require(isinstance(self.value, Collection), "a list")
        if count not in (None, len(self.value)):
            raise SfstreamError(f"{self.name} must have {count} members, not {len(self.value)}")
        return [_Field(each, f"{self.name}[{index}]") for index, each in enumerate(self.value)]


def _samples(chunk: _Field) -> None:
    (chunk / "iq").array("samples", kinds="iufc")
    (chunk / "start").number(is_whole=True)
    (chunk / "rate_hz").number(0)
    (chunk / "center_hz").number()


def _baseband(baseband: _Field) -> None:
    (baseband / "iq").array("samples", kinds="iufc")
    (baseband / "start").number(is_whole=True)
    (baseband / "channel").of_type(Channel)


def _dechirped(dechirped: _Field) -> None:
    (dechirped / "baseband").of_type(Baseband)
    rows = dechirped / "rows"
    rows.array("chirps", 2 * 2**dechirped.value.baseband.channel.sf, kinds="c")
    rows.require(rows.value.dtype == np.complex64 and rows.value.flags.c_contiguous, "contiguous complex64")


def _accumulated(accumulated: _Field) -> None:
    (accumulated / "dechirped").of_type(Dechirped)
    candidates = accumulated / "candidates"
    has_fields = isinstance(candidates.value, np.ndarray) and {*CANDIDATE_FIELDS} <= {
        *(candidates.value.dtype.names or ())
    }
    candidates.require(has_fields, f"an array of records of {', '.join(CANDIDATE_FIELDS)}")
    (accumulated / "windows").require(len((accumulated / "windows").members()), "one window or more")
    (accumulated / "max_drift").number(0)


def _preamble(preamble: _Field) -> None:
    for name in ("start_chip", "snr", "slope", "doppler", "drift"):
        (preamble / name).number()
    (preamble / "chirps").number(1, is_whole=True)
    (preamble / "coherence_chirps").number(0)
    if preamble.value.jerk is not None:
        (preamble / "jerk").number()


def _detected(detected: _Field) -> None:
    (detected / "baseband").of_type(Baseband)
    for preamble in (detected / "preambles").members():
        preamble.of_type(Preamble)


def check_offsets(offsets: Any, name: str, chirps: int | None = None) -> None:
    field = _Field(offsets, name)
    field.of_type(Offsets)
    (field / "start_chip").array("chirps")
    if chirps is not None and len(offsets) < chirps:
        raise SfstreamError(f"{name} must cover {chirps} chirps (preamble, delimiter and payload), not {len(offsets)}")
    for part in ("start_chip", "cfo_bins", "phase_cycles"):
        (field / part).array(len(offsets), is_finite=True)


def _view(view: _Field, payload_chirps: int) -> None:
    view.of_type(View)
    (view / "baseband").of_type(Baseband)
    iq, paths = view / "baseband" / "iq", view / "paths"
    iq.require(iq.value.dtype == np.complex64 and iq.value.flags.c_contiguous, "contiguous complex64")
    (view / "start_chip").number()
    (view / "preamble").number(1, is_whole=True)
    check_offsets(view.value.offsets, f"{view.name}.offsets", view.value.preamble + DELIMITER_CHIRPS + payload_chirps)
    paths.of_type(Paths)
    for delay in (paths / "delays_chips").members():
        delay.number(is_whole=True)
    shape = len(view.value.offsets), len(paths.value.delays_chips)
    (paths / "gains").array(*shape, kinds="iufc", is_finite=True)
    (paths / "variances").array(*shape, is_finite=True)


def _burst(burst: _Field) -> None:
    (burst / "channel").of_type(Channel)
    (burst / "frame").require(hasattr(burst.value.frame, "blocks"), "a frame, such as a plan's or another burst's")
    (burst / "sync_word").number(0, is_whole=True)
    (burst / "views").require(len((burst / "views").members()), "one view or more")
    for view in (burst / "views").members():
        _view(view, burst.value.frame.chirp_count)


def _combined(combined: _Field) -> None:
    (combined / "burst").of_type(Burst)
    frame = combined.value.burst.frame
    tail = frame.tail_layout[: len((combined / "tail").members())]  # what is left out only earns nothing
    for name, blocks in (("symbols", frame.blocks), ("tail", tail)):
        for symbols, block in zip((combined / name).members(len(blocks)), blocks, strict=True):
            symbols.array(block.columns, 2**frame.sf)
            if not (symbols.value < np.inf).all():
                raise SfstreamError(f"{symbols.name} holds NaN or infinity")


_CHECKS: dict[type, Callable[[_Field], None]] = {
    Samples: _samples,
    Baseband: _baseband,
    Dechirped: _dechirped,
    Accumulated: _accumulated,
    Preamble: _preamble,
    Detected: _detected,
    Burst: _burst,
    Combined: _combined,
}


def check_item(item: object) -> None:
    for kind, check in _CHECKS.items():
        if isinstance(item, kind):
            return check(_Field(item, kind.__name__))
    return None
