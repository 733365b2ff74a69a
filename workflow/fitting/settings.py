"""A fit's settings as a TOML file. Its keys are the flags of `composae fit`, and its paths start at its folder."""

import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..models.common.errors import InputError
from ..tables.rows import conditions
from .model_files import BUILT_IN

FILE_NAME = "settings.toml"
_HEADING = "# Edit this, and run it with: composae fit settings.toml --out DIR\n"
_MAY_BE_PATHS = ("model", "tables", "join", "benchmark", "set", "map")
_FLAGS = {"options": "set", "columns": "col", "drop_rows": "drop-row", "thresholds": "threshold"}
Settings = dict[str, Any]


def settings_of(model: Any, tables: Sequence[Any], sampler: str, *groups: Any) -> Settings | None:
    """From the arguments of `fit`. None unless a command could say the same: with frames or functions it could not."""
    found = {"model": model, "tables": list(tables), **({} if sampler == "collapsed" else {"sampler": sampler})}
    for group in groups:
        given = {own.name: getattr(group, own.name) for own in fields(group) if own.name != "progress"}
        changed = {
            name: own for name, own in given.items() if repr(own) not in (repr(getattr(type(group), name)), "[]", "{}")
        }
        found |= {_FLAGS.get(name, name.replace("_", "-")): own for name, own in changed.items()}
    if "where" in found:
        found["where"] = [
            f"{c.column}{'=' if c.keep else '!='}{own}" for c in conditions(found["where"]) for own in c.values
        ]
    with suppress(TypeError):
        return anchored(_plain(found))
    return None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): "none" if own is None else _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    if isinstance(value, os.PathLike | str | bool | int | float):
        return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "item", lambda: value)()
    raise TypeError(type(value))


def _with_paths(settings: Settings, change: Callable[[str], str]) -> Settings:
    def each(value: Any) -> Any:
        if isinstance(value, dict | list):
            return {key: each(own) for key, own in value.items()} if isinstance(value, dict) else list(map(each, value))
        return change(value) if isinstance(value, str) and value not in BUILT_IN else value

    return {key: each(value) if key in _MAY_BE_PATHS else value for key, value in settings.items()}


def anchored(settings: Settings) -> Settings:
    """With each file's absolute path, so that a later change of directory does not matter."""
    return _with_paths(settings, lambda text: os.path.abspath(text) if os.path.isfile(text) else text)


def settings_text(settings: Settings, folder: Path) -> str:
    import tomli_w

    def relative(text: str) -> str:
        with suppress(ValueError):  # on another drive there is no such path
            if os.path.isabs(text) and os.path.isfile(text):
                return Path(os.path.relpath(os.path.realpath(text), folder.resolve())).as_posix()
        return text

    return _HEADING + tomli_w.dumps(_with_paths(settings, relative))


def read_settings(path: Path) -> Settings:
    try:
        found = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the settings in '{path}': {error}.") from None
    found = {key.replace("_", "-"): value for key, value in found.items()}
    beside = _with_paths(found, lambda text: str(path.parent / text) if os.path.isfile(path.parent / text) else text)
    # A table is always a path, so one that is lacking is not looked for in the working directory.
    return beside | {
        key: [str(path.parent / str(own)) for own in as_list(found[key])] for key in ("tables", "join") if key in found
    }


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
