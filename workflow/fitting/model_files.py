"""Load a model by name or from a file, convert its options, and build it."""

import inspect
import os
import re
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.common.errors import InputError, choose, listing, nearest
from ..models.factory.model import Model
from ..tables.reader import announce, load_table
from .mistakes import explained

BUILT_IN = (
    "ward-severity",
    "census-eps",
    "census-poststrata",
    "welfare",
    "fay-herriot",
    "proportions",
    "event-rates",
    "unit-level",
)


@dataclass
class ModelFile:
    """A model as source text, which can travel to another machine, or as a function."""

    name: str
    text: str
    function: Callable[..., Any] | None = None

    @classmethod
    def find(cls, model: Any) -> "ModelFile":
        if callable(model):
            try:
                text = inspect.getsource(model)
            except (OSError, TypeError):
                text = ""
            return cls(getattr(model, "__name__", "model"), text, model)
        if not isinstance(model, str | os.PathLike):
            raise InputError(
                f"A model is a name, a file, a function or a HierarchicalNormal, not a {type(model).__name__}."
            )
        if model in BUILT_IN:
            source = resources.files("composae.models") / f"{str(model).replace('-', '_')}.py"
            return cls(str(model), source.read_text(encoding="utf-8"))
        path = Path(model)
        if not path.is_file():
            files = [str(other) for other in path.parent.glob("*.py")]
            raise InputError(
                f"'{model}' is neither a built-in model nor a file.{nearest(model, [*BUILT_IN, *files])} "
                f"The built-in models are {listing(BUILT_IN)}."
            )
        try:
            return cls(path.name, path.read_text(encoding="utf-8-sig"))
        except UnicodeDecodeError:
            raise InputError(f"{path.name} is not a Python file saved as UTF-8.") from None

    def guarded(self, action: Callable[[], Any], tables: Sequence[pd.DataFrame] = ()) -> Any:
        """Run some of the file's code, and point any error at its line."""
        if self.function is not None or self.name in BUILT_IN:
            return action()
        try:
            return action()
        except Exception as error:
            raise explained(error, self.name, self.text, tables) from error

    def builder(self) -> Callable[..., Any]:
        if self.function is not None:
            return self.function
        module = sys.modules["composae_model_file"] = types.ModuleType("composae_model_file")
        self.guarded(lambda: exec(compile(self.text, self.name, "exec"), module.__dict__))
        if not callable(getattr(module, "build", None)):
            raise InputError(f"{self.name} defines no function build(table, ...).")
        return module.build

    def convert(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Check the options' names, turn text into the types that `build` declares, and read files."""
        parameters = inspect.signature(self.builder()).parameters
        offered = {n: p for n, p in parameters.items() if p.kind == p.KEYWORD_ONLY or p.default is not p.empty}
        for name in options if not any(p.kind == p.VAR_KEYWORD for p in parameters.values()) else ():
            choose(name, offered, f"option of {self.name}:")
        return {name: _convert(name, value, offered.get(name)) for name, value in options.items()}

    def population_place(self) -> int | None:
        """For a model of records whose last table is named `population`, its place. It may be read in chunks."""
        tables = [
            own.name for own in inspect.signature(self.builder()).parameters.values() if own.kind < own.VAR_POSITIONAL
        ]
        return len(tables) - 1 if tables[-1:] == ["population"] and "Records(" in self.text else None

    def takes_one_table(self) -> bool:
        kinds = [
            own.kind for own in inspect.signature(self.builder()).parameters.values() if own.kind < own.KEYWORD_ONLY
        ]
        return len(kinds) == 1 and kinds[0] != inspect.Parameter.VAR_POSITIONAL

    def build(self, tables: Sequence[pd.DataFrame], options: Mapping[str, Any]) -> Model:
        builder = self.builder()
        signature = inspect.signature(builder)
        try:
            signature.bind(*tables, **options)
        except TypeError as error:
            wanted = [
                n for n, p in signature.parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD and p.default is p.empty
            ]
            problem = f"takes {len(wanted)} table(s) ({', '.join(wanted)}), and was given {len(tables)}"
            raise InputError(
                f"{self.name} {problem if len(wanted) != len(tables) else f'cannot be built: {error}'}."
            ) from None
        model = self.guarded(lambda: builder(*tables, **options), tables)
        model = adopted(model)
        if not isinstance(model, Model):
            raise InputError(f"build() in {self.name} must return a HierarchicalNormal, not {type(model).__name__}.")
        if model.extension and (function := model.extension.function):  # it runs later, when the graph is built
            model.extension.function = lambda built: self.guarded(lambda: function(built), tables)
        return model


def _convert(name: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    declared = ""
    if parameter is not None and parameter.annotation is not parameter.empty:
        declared = str(parameter.annotation)
    elif parameter is not None and parameter.default not in (None, parameter.empty):
        declared = type(parameter.default).__name__
    words = set(re.findall(r"\w+", declared))
    if isinstance(value, str) and value.casefold() == "none" and "None" in words:
        return None
    if "DataFrame" in words and (isinstance(value, str | os.PathLike) or type(value).__module__.startswith("polars")):
        table = load_table(value)
        announce(table, totals=False)
        return table
    if words & {"tuple", "list", "Sequence"} and isinstance(value, str | int | float):
        return tuple(_scalar(name, part.strip(), words) for part in str(value).split(","))
    return _scalar(name, value, words) if isinstance(value, str) else value


def _scalar(name: str, text: str, words: set[str]) -> Any:
    truth = {"true": True, "yes": True, "false": False, "no": False}
    readers: dict[str, Callable[[str], Any]] = {
        "bool": lambda t: truth[t.casefold()],
        "int": int,
        "float": float,
        "str": str,
    }
    kinds = [kind for kind in readers if kind in words] or list(readers)
    if {"int", "str"} <= words and "_" in text:  # Python would read 2018_19 as a number
        return text
    for kind in kinds:
        try:
            return readers[kind](text)
        except (KeyError, ValueError):
            continue
    wanted = {"bool": "true or false", "int": "a whole number", "float": "a number"}[kinds[-1]]
    raise InputError(f"The option {name} needs {wanted}, not '{text}'.")


def adopted(model: Any) -> Any:
    """A `pm.Model` from `to_pymc()` as the model that it came from, with what was added to it. Others pass through."""
    if not hasattr(model, "free_RVs"):
        return model
    if not hasattr(model, "composae"):
        raise InputError("Only a PyMC model made by to_pymc() can be fitted. For any other, use Draws on its trace.")
    return model.composae.with_additions(model)
