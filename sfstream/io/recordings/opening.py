"""Opening a recording, whatever its format."""

from pathlib import Path

from sfstream.io.pairs import RAW_TYPES
from sfstream.io.recordings.false_gaps import close_false_gaps
from sfstream.io.recordings.names import read_name
from sfstream.io.recordings.npy import open_npy
from sfstream.io.recordings.portapack import SAMPLE_TYPES, open_portapack
from sfstream.io.recordings.raw_reader import Bytes, open_raw
from sfstream.io.recordings.recording import Recording
from sfstream.io.recordings.sdriq import open_sdriq
from sfstream.io.recordings.storage import Storage
from sfstream.io.recordings.wav import is_wav, open_wav
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import SfstreamError, require

FORMATS = (*RAW_TYPES, *SAMPLE_TYPES, "wav", "sdriq", "npy", "mat", "sigmf", "zarr")
# What GNU Radio, UHD, SigMF, inspectrum and Universal Radio Hacker call the same things.
_OTHER_NAMES = {
    "cf32": ("cfile", "fc32", "32fc", "cf32_le", "complex", "complex64"),
    "cs16": ("sc16", "ci16", "ci16_le", "complex32s"),
    "cs8": ("sc8", "ci8", "complex16s"),
    "cu8": ("uc8", "complex16u"),
    "cs32": ("sc32", "ci32"),
    "cf64": ("fc64",),
    "wav": ("wave", "rf64"),
    "sigmf": ("sigmf-meta", "sigmf-data"),
    "zarr": ("zip",),
}
_FORMAT_BY_NAME = {name: format for format in FORMATS for name in (format, *_OTHER_NAMES.get(format, ()))}
_CHOICES = f"{', '.join(FORMATS[:-1])} or {FORMATS[-1]}"


@checks_arguments
def open_recording(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    format: str | None = None,
    start_s: float = 0.0,
    duration_s: float | None = None,
    ppm: float = 0.0,
    swap_iq: bool = False,
) -> Recording:
    """A source that replays a file, or standard input for "-".

    Values given here override the file's metadata, and that overrides what the file's name says::

        source = open_recording("capture.cs16", rate_hz=1e6, center_hz=433.92e6, start_s=60, duration_s=10)

    `ppm` is how fast the recorder's crystal ran, and `swap_iq` mends a file that has Q before I.
    """
    if format is not None:
        require(format.lower().lstrip(".") in _FORMAT_BY_NAME, f"unknown --format {format!r}; choose {_CHOICES}")
        format = _FORMAT_BY_NAME[format.lower().lstrip(".")]
    storage = _open_standard_input(format) if str(path) == "-" else _open_path(Path(path), format)
    storage.path = Path(path)
    close_false_gaps(storage)
    hints = read_name(Path(path).name, storage.rate_hz or rate_hz)
    storage.rate_is_stated = storage.rate_hz is not None and rate_hz in (None, storage.rate_hz)
    storage.rate_hz = (storage.rate_hz or hints.rate_hz) if rate_hz is None else rate_hz
    storage.center_hz = (storage.center_hz or hints.center_hz) if center_hz is None else center_hz
    storage.start_time = storage.start_time or hints.start_time
    return Recording(storage, start_s, duration_s, ppm=ppm, swap_iq=swap_iq)


def format_by_name(path: Path) -> str | None:
    name = path.name.lower()
    if name.endswith((".sigmf.gz", ".sigmf.xz", ".sigmf.zip")):
        return "sigmf"
    if name.endswith(".raw") and (name.startswith("gqrx") or name.endswith("_fc.raw")):
        return "cf32"
    return _FORMAT_BY_NAME.get(path.suffix.lower()[1:])


def _open_standard_input(format: str | None) -> Storage:
    if format is None or format in ("npy", "mat", "sigmf", "zarr"):
        raise SfstreamError(f"standard input needs --format, one of {', '.join(RAW_TYPES)}, sdriq or wav")
    return _open_bytes(Bytes.standard_input(), SAMPLE_TYPES.get(format, format))


def _open_path(path: Path, format: str | None) -> Storage:
    if not path.exists() and path.name and (meta := path.with_name(f"{path.stem}.sigmf-meta")).is_file():
        path = meta if path.suffix in ("", ".sigmf") else path  # SigMF's tools name a pair by its stem
    require(path.exists(), f"{path} does not exist")
    try:
        format = format or _detect_format(path)
        if format == "zarr":
            from sfstream.io.recordings.zarr_reader import open_zarr

            return open_zarr(path)
        require(not path.is_dir(), f"{path} is a directory, not a {format} file")
        if format == "sigmf":
            from sfstream.io.recordings.sigmf_reader import open_sigmf

            return open_sigmf(path)
        if format == "mat":
            from sfstream.io.recordings.matlab import open_mat

            return open_mat(path)
        if format in SAMPLE_TYPES:
            return open_portapack(path, format)
        return _open_bytes(Bytes.at(path), format)
    except OSError as error:
        raise SfstreamError(f"cannot read {error.filename or path}: {error.strerror or error}") from error


def _open_bytes(source: Bytes, format: str) -> Storage:
    opener = {"wav": open_wav, "sdriq": open_sdriq, "npy": open_npy}.get(format)
    return opener(source) if opener else open_raw(source, format)


def _detect_format(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    format = format_by_name(path)
    if path.is_file() and format != "sigmf":
        with path.open("rb") as file:
            head = file.read(12)
        if is_wav(head):
            return "wav"
        if head.startswith(b"\x93NUMPY"):
            return "npy"
    if format is None and path.suffix.lower() in (".gz", ".xz", ".bz2", ".zst"):
        raise SfstreamError(f"{path} is compressed: unpack it, or pipe it in as '-' with --format")
    if format is None:
        raise SfstreamError(
            f"cannot tell the format of {path} from its name: give --format, one of {_CHOICES} "
            "(GNU Radio writes cf32, rtl_sdr cu8, hackrf_transfer cs8)"
        )
    return format
