"""Tells whether two trials met the same simulator and receiver."""

import hashlib
from functools import cache
from pathlib import Path

from sfstream.pipeline import load_pipeline

_PACKAGE = Path(__file__).parent.parent
_DECISIVE = (
    *(f"{folder}/**/*.py" for folder in ("phy", "protocols", "kernels", "rx", "operators", "sim")),
    *(f"evaluation/{name}.py" for name in ("link", "air", "recorded_air", "trial", "hardware/model")),
)


@cache
def _source_digest() -> str:
    """Cached, since a process keeps running the code that it first loaded."""
    paths = (path for pattern in _DECISIVE for path in sorted(_PACKAGE.glob(pattern)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def fingerprint(*pipelines: str) -> str:
    stages = [[(stage.name, sorted(stage.parameters.items())) for stage in load_pipeline(p).stages] for p in pipelines]
    return hashlib.sha256(repr((_source_digest(), stages)).encode()).hexdigest()[:16]
