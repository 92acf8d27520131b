"""Writes generated files into a folder, without losing what somebody has changed there."""

import json
from hashlib import sha256
from pathlib import Path

from sfstream.support.errors import require

RECORD_NAME = ".sfstream-files.json"  # each file's digest as written, which tells an old file from an edited one


def _digest(data: bytes) -> str:
    return sha256(data).hexdigest()


def _recorded(folder: Path) -> dict[str, str]:
    try:
        record = json.loads((folder / RECORD_NAME).read_bytes())
    except (OSError, ValueError):
        return {}  # then every file that differs counts as edited
    return record if isinstance(record, dict) else {}


def write_folder(folder: Path, files: dict[str, str], force: bool = False) -> None:
    """Write every file, or none if one has been edited and `force` is off."""
    require(folder.is_dir() or not folder.exists(), f"cannot write into {folder}: it is not a directory")
    contents, recorded = {name: text.encode() for name, text in files.items()}, _recorded(folder)
    digests = {name: _digest(data) for name, data in contents.items()}
    edited = [
        name
        for name in files
        if (folder / name).exists() and _digest((folder / name).read_bytes()) not in (digests[name], recorded.get(name))
    ]
    require(force or not edited, f"{folder} holds your own {', '.join(edited)}: choose another --out, or give --force")
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    (folder / RECORD_NAME).write_text(json.dumps(digests, indent=2) + "\n", encoding="utf-8")
