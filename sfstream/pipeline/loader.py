"""Reads a pipeline file and checks all of it before any sample flows."""

import os
import re
from pathlib import Path
from typing import Any

from streamz import Stream

from sfstream.pipeline.document import Document
from sfstream.pipeline.parameters import Mistyped, as_toml, coerce, describe, settable
from sfstream.pipeline.plugins import find_operator
from sfstream.pipeline.stages import Pipeline, Stage
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.support.errors import SfstreamError, require
from sfstream.support.importing import suggestion

FORMAT_VERSION = 1
MAX_STAGES = 64
_TOP_LEVEL_KEYS = ("version", "description", "stage")


def shipped_pipelines() -> dict[str, Path]:
    """The pipelines that can be chosen by name: in the wheel's package, or at the top of a clone."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "_pipelines" if (package / "_pipelines").is_dir() else package.parent / "pipelines"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    shipped = shipped_pipelines()
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped[name_or_path]
    is_path = isinstance(name_or_path, str | os.PathLike)
    require(is_path, f"a pipeline is a name or the path of a TOML file, not {type(name_or_path).__name__}")
    path = Path(name_or_path)
    require(path.exists(), f"no pipeline '{name_or_path}': give a TOML file, or one of {', '.join(shipped)}")
    return path


def _stage_tables(document: Document) -> list[dict[str, Any]]:
    content = document.content
    for key in content:
        if key not in _TOP_LEVEL_KEYS:
            raise document.error(f"unknown key {key}; {suggestion(key, _TOP_LEVEL_KEYS)}", key=key)
    version = content.get("version")
    if version is None:
        raise document.error(f"the file must begin with `version = {FORMAT_VERSION}`")
    if type(version) is not int or version != FORMAT_VERSION:
        raise document.error(f"this sfstream reads version {FORMAT_VERSION}, not {as_toml(version)}", key="version")
    if not isinstance(content.get("description", ""), str):
        raise document.error("description must be a string in quotes", key="description")
    tables = content.get("stage")
    if not (tables and isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise document.error("a pipeline needs stages, each under its own [[stage]]", key="stage")
    if len(tables) > MAX_STAGES:
        raise document.error(f"{len(tables)} stages are more than the limit of {MAX_STAGES}")
    return tables


def _read_stage(document: Document, number: int, table: dict[str, Any]) -> Stage:
    name = table.get("operator")
    if not isinstance(name, str):
        raise document.error('each stage needs `operator = "name"`', number, "operator")
    try:
        operator = find_operator(name, document.path.parent)
    except SfstreamError as error:
        raise document.error(str(error), number, "operator") from error
    known, parameters = settable(operator), {}
    for key, value in table.items():
        if key == "operator":
            continue
        if key not in known:
            raise document.error(f"unknown parameter {key}; {suggestion(key, known)}", number, key)
        try:
            parameters[key] = coerce(value, known[key].annotation)
        except Mistyped:
            wanted = describe(known[key].annotation)
            raise document.error(f"{key} must be {wanted}, not {as_toml(value)}", number, key) from None
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in parameters:
            raise document.error(f"the parameter {key} is missing", number)
    return Stage(name, operator, parameters)


def _check_fit(document: Document, stages: list[Stage]) -> None:
    """An operator that leaves `emits` as `object` promises nothing, so what follows it is checked as it runs."""
    giver: str = "the source"
    given: type = Samples
    for number, stage in enumerate(stages, 1):
        if given is not object and not issubclass(given, stage.operator.accepts):
            message = f"it takes {stage.operator.accepts.__name__}, but {giver} gives {given.__name__}"
            raise document.error(message, number, "operator")
        giver, given = stage.name, stage.operator.emits
    if given is not object and not issubclass(given, Packet):
        raise document.error(f"the last stage must give Packet, not {given.__name__}", len(stages), "operator")


def _check_values(document: Document, stages: list[Stage]) -> None:
    """Only the constructors know their parameters' ranges, so build the graph once, on nothing."""
    upstream, built = Stream(), []
    try:
        for number, stage in enumerate(stages, 1):
            try:
                upstream = stage.build(upstream, Channel())
            except Exception as error:
                message = str(error) if isinstance(error, SfstreamError) else f"{type(error).__name__}: {error}"
                named = (word for word in re.findall(r"\w+", message) if word in stage.parameters)
                raise document.error(message, number, next(named, None)) from error
            built.append(upstream)
    finally:
        for operator in built:
            operator.close()


def load_pipeline(name_or_path: str | os.PathLike[str] = "default") -> Pipeline:
    """A shipped pipeline by name, or a TOML file. Any mistake is raised here, with its file, line and stage."""
    document = Document(_locate(name_or_path))
    stages = [_read_stage(document, number, table) for number, table in enumerate(_stage_tables(document), 1)]
    _check_fit(document, stages)
    _check_values(document, stages)
    return Pipeline(document.path.stem, document.content.get("description", ""), tuple(stages))
