"""The parts of a model remember where they were written, so that an error can point there."""

import inspect
import types
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from numbers import Real
from typing import Any

import pandas as pd

from .errors import InputError

_WORDS: dict[Any, str] = {
    str: "a name in quotes",
    float: "a number",
    bool: "True or False",
    Sequence: "a list",
    Mapping: "a mapping such as {'name': 1}",
    pd.DataFrame: "a table",
}


class Written:
    """A base for the parts' dataclasses. `written_at` is the file and line that made one."""

    def __post_init__(self) -> None:
        frame: Any = inspect.currentframe()
        while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "composae":
            frame = frame.f_back
        self.written_at = (frame.f_code.co_filename, frame.f_lineno)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Mark an error with this part's place. If Python raised it, an argument of the wrong kind may explain it."""
        try:
            yield
        except InputError as error:
            vars(error).setdefault("written_at", self.written_at)
            raise
        except Exception as error:
            explained = next(_wrong_kinds(self), error)
            vars(explained).setdefault("written_at", self.written_at)
            raise explained from None


def coefficients(measures: Any, owner: str) -> dict[str, float]:
    """From one component's name, or from a mapping of names to numbers."""
    if isinstance(measures, str):
        return {measures: 1.0}
    try:
        given = dict(measures)
        return {name: float(value) for name, value in given.items()}
    except (TypeError, ValueError):
        names = sorted(map(str, measures)) if isinstance(measures, set | list | tuple | dict) else []
        raise InputError(
            f"In {owner}, `measures` is one component's name, or each component with its coefficient, as in "
            f"{dict.fromkeys(names or ['name'], 1)}. It is {described(measures)}."
        ) from None


def described(value: Any) -> str:
    if isinstance(value, type):
        return f"{value.__name__} without its brackets"
    kinds = {pd.DataFrame: "a table", pd.Series: "a column's values", set: "a set", list: "a list", dict: "a mapping"}
    plain = repr(value) if isinstance(value, str | Real | None) else f"a {type(value).__name__}"
    return kinds.get(type(value), plain)


def expect(value: Any, hint: Any, what: str) -> None:
    if wrong := _mismatch(value, hint, what):
        raise wrong


def _mismatch(value: Any, hint: Any, what: str) -> InputError | None:
    options = typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)
    kinds = [typing.get_origin(option) or option for option in options]
    if Any in kinds or isinstance(value, tuple(Real if kind is float else kind for kind in kinds)):
        return None
    words = [_WORDS.get(kind, f"a {kind.__name__}(...)") for kind in kinds if kind is not types.NoneType]
    wanted = " or ".join(words).replace("a Structure(...)", "a structure such as Independent('area')")
    return InputError(f"{what} must be {wanted}, and it is {described(value)}.")


def _wrong_kinds(part: Any) -> Iterator[Exception]:
    hints = typing.get_type_hints(type(part)) if is_dataclass(part) else {}
    for name, value in vars(part).items():
        if name in hints and (wrong := _mismatch(value, hints[name], f"In {type(part).__name__}, `{name}`")):
            yield wrong
        elif name == "columns" and isinstance(value, tuple):
            yield from _wrong_names(value, type(part).__name__)
        elif type(value).__module__.startswith("composae") and hasattr(value, "__dict__"):
            yield from _wrong_kinds(value)


def _wrong_names(columns: Iterable[Any], owner: str) -> Iterator[Exception]:
    yield from filter(None, (_mismatch(column, str, f"Each column of {owner}") for column in columns))
