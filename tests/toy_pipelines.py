"""Writes a pipeline file around one of toy_operators."""

import json
from pathlib import Path

OPERATORS = Path(__file__).with_name("toy_operators.py")


def toy_pipeline(folder, operator="count_samples", **parameters):
    lines = ["version = 1", "[[stage]]", f"operator = '{OPERATORS}:{operator}'"]
    path = folder / f"{operator}.toml"
    path.write_text("\n".join(lines + [f"{key} = {json.dumps(str(value))}" for key, value in parameters.items()]))
    return path
