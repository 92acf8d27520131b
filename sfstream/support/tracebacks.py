"""An unexpected exception in one line, which points at the code most likely to have caused it."""

import inspect
import sysconfig
import traceback
from pathlib import Path

_NOT_THE_USERS = (
    str(Path(__file__).parents[1]),
    *map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")),
)


def _is_the_users(filename: str) -> bool:
    return not filename.startswith("<frozen") and not any(map(Path(filename).is_relative_to, _NOT_THE_USERS))


def describe_bug(error: BaseException, suspect: type | None = None) -> str:
    """The place is the innermost in the user's own files, or else in the suspect's, which may be installed."""
    frames = traceback.extract_tb(error.__traceback__)
    home = getattr(inspect.getmodule(suspect), "__file__", None)
    likely = [f for f in frames if _is_the_users(f.filename)] or [f for f in frames if f.filename == home]
    place = f" ({likely[-1].filename}, line {likely[-1].lineno})" if likely else ""
    return f"{type(error).__name__}: {error}{place}"
