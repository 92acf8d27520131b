"""Reading back what `Listening.remembered` noted in a recording. Anyone may have written it."""

import logging
from dataclasses import replace
from typing import Any

from sfstream.cli.listening import ANY_SYNC_WORD, LDRO_WORDS, Listening
from sfstream.io.recordings.recording import Recording
from sfstream.pipeline.receiving import MAX_CHANNELS
from sfstream.support.errors import SfstreamError, require

MAX_HZ = 1e12
SIGNAL = ("bw", "sf", "sync_word", "invert_iq", "max_ppm", "max_drift", "ldro")
FRAMING = ("implicit", "length", "m", "cr", "no_crc")

log = logging.getLogger("sfstream")


def _one(noted: dict[str, Any], key: str, *kinds: type) -> Any:
    value = noted.get(key)
    fits = type(value) in kinds and (isinstance(value, str | dict) or 0 <= value < MAX_HZ)  # type: ignore[operator]
    require(value is None or fits, f"{key} is not valid")
    return value


def _many(noted: dict[str, Any], key: str, *kinds: type) -> list[Any]:
    values = noted.get(key)
    if values is None:
        return []
    require(isinstance(values, list) and len(values) <= 2 * MAX_CHANNELS and None not in values, f"{key} is not valid")
    return [_one({key: value}, key, *kinds) for value in values]


def _options(noted: Any) -> Listening:
    require(isinstance(noted, dict), "it is not a map")
    freqs_hz, sfs = _many(noted, "freqs_hz", int, float), _many(noted, "sfs", int)
    words = [ANY_SYNC_WORD] if noted.get("sync_words", ()) is None else _many(noted, "sync_words", int)
    options = Listening(
        freq=freqs_hz or None,
        bw=_one(noted, "bandwidth_hz", int, float),
        sf=sfs or None,
        protocol=[name[:20] for name in _many(noted, "protocols", str)] or None,
        sync_word=words or None,
        invert_iq=bool(_one(noted, "inverted", bool)),
        pipeline=(_one(noted, "pipeline", str) or Listening.pipeline)[:80],
        max_ppm=_one(noted, "max_ppm", int, float),
        max_drift=_one(noted, "max_drift_hz_s", int, float),
        ldro=LDRO_WORDS.get(_one(noted, "ldro", bool)),
    )
    if (implicit := _one(noted, "implicit", dict)) is not None:
        length, m, cr = (_one(implicit, key, int) for key in ("length", "m", "cr"))
        no_crc = m is None and _one(implicit, "crc", bool) is False
        options = replace(options, implicit=True, length=length, m=m, cr=cr, no_crc=no_crc)
    require(len(options.channels([0.0])) <= MAX_CHANNELS, f"it has more than {MAX_CHANNELS} channels")
    return options


def remembered_by(recording: Recording) -> Listening:
    """The options with which it was made: none, if it does not say or cannot be understood."""
    if "listening" in recording.settings:
        try:
            return _options(recording.settings["listening"])
        except SfstreamError as error:
            log.warning("%s: ignoring its note of what was listened for: %.200s", recording.storage.name, error)
    return Listening()


def _is_given(listening: Listening, name: str) -> bool:
    value = getattr(listening, name)
    return value is not None and value is not False


def filled_in(given: Listening, noted: Listening) -> tuple[Listening, Listening]:
    """The user's options completed from the noted ones, and those that were taken. Frequencies are left alone.

    The pipeline is never taken, since a pipeline file can run code.
    """
    if given.preset:
        return given, Listening()
    protocols = set(given.protocol or ())
    framed = {"lora"} if noted.m is None else set(noted.protocol or ()) - {"lora"}
    framing = FRAMING if not protocols or protocols & framed else ()
    # What the user gave may contradict the noted protocol or framing, and then has its way.
    for names in ((*SIGNAL, "protocol", *framing), SIGNAL):
        taken = {name: getattr(noted, name) for name in names if not _is_given(given, name)}
        filled = replace(given, **taken)
        if _is_sound(filled):
            break
    return filled, Listening(**taken)


def _is_sound(listening: Listening) -> bool:
    try:
        listening.channels([0.0])
    except SfstreamError:
        return False
    return True
