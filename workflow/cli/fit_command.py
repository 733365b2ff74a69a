"""What `composae fit` takes besides its flags: a settings file, and --help after a model's name."""

import inspect
import re
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

from ..fitting.model_files import BUILT_IN, ModelFile
from ..fitting.settings import Settings, anchored, as_list, read_settings
from ..models.common.errors import InputError, choose
from ..tables import examples
from .options import assignments
from .terminal import say

_BY_NAME = ("set", "col")  # NAME=VALUE flags, which are tables in the file
_NOT_SAVED = ("out", "scheduler", "cores", "help")  # they say where to run, and not what
_OPTIONS = {
    "covariates": 'a regression, such as "income + C(region)"',
    "covariance": "a labelled matrix of sampling covariances",
    "transform": "log, logit or arcsine; for records, log or box-cox",
    "percent": "true if proportions are in percent",
    "link": "log or logit, with the exact likelihood",
    "variances": "estimated, if the standard errors come from tiny samples",
    "tails": "degrees of freedom such as 4, or estimated",
    "neighbours": "a table of neighbouring pairs, or a 0/1 matrix",
    "spatial": "bym2, sar or icar",
    "matrix": "a labelled matrix of resemblance",
    "rho": "the correlation between successive periods; otherwise it is estimated",
    "time": "ar1 or random-walk",
    "forecast": "periods to add, such as 2025,2026",
    "structures": "any of independent,heteroskedastic,similarity",
    "categories": "the columns for similarity",
    "groups": "columns that each get a random effect",
    "suppressed": "the range of hidden counts, such as 1,9",
    "shift": "added to the outcome before a transform; for a log it may be estimated",
    "indicators": "any of head_count,gap,gini,median,adjusted_mean",
    "poverty_line": "for head_count and gap; by default 60% of the sample's median",
    "cluster": "a column whose labels get a second effect",
    "keep_records": "let the saved fit hold figures of single records",
    "per": "report rates for so many units",
}


class FitCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if len(args) == 2 and not args[0].startswith("-") and args[1] in ctx.help_option_names:
            _show_model(args[0])
            raise typer.Exit
        if args and args[0].lower().endswith(".toml"):
            args = self._with_settings(read_settings(Path(args[0])), args[1:], args[0])
        rest = super().parse_args(ctx, args)
        ctx.meta["settings"] = self._settings(ctx.params)
        return rest

    def _keys(self) -> dict[str, Any]:
        return {own.opts[0].removeprefix("--"): own for own in self.params}

    def _with_settings(self, settings: Settings, given: list[str], name: str) -> list[str]:
        """The file as words. A flag that is given as well takes its place, and so do tables that follow its name."""
        known, flags = self._keys(), {word[2:].partition("=")[0] for word in given if word.startswith("--")}
        if not {"model", "tables"} <= set(settings):
            raise InputError(
                f"{name} needs a model and its tables, as in model = 'welfare' and tables = ['rates.csv']."
            )
        words = [str(settings.pop("model")), *settings.pop("tables")]
        words = words[:1] if given and not given[0].startswith("-") else words
        text = "\n".join(given)
        for key, value in settings.items():
            choose(key, known, f"setting in {name}:")
            if key in _BY_NAME and isinstance(value, dict):
                kept = (own for own in value if not re.search(rf"(?m)^--{key}[=\n]{re.escape(own)} *=", text))
                given = [*given, *(f"--{key}={own}={_word(value[own])}" for own in kept)]
            elif key not in flags and value is not False:
                values = as_list(value) if known[key].multiple else [value]
                given = [*given, *([f"--{key}"] if value is True else (f"--{key}={_word(own)}" for own in values))]
        return [*words, *given]

    def _settings(self, values: dict[str, Any]) -> Settings:
        found = {}
        for key, parameter in self._keys().items():
            value = values.get(parameter.name)
            value = (
                [str(own) if isinstance(own, Path) else own for own in value]
                if isinstance(value, list | tuple)
                else value
            )
            if key not in _NOT_SAVED and value not in (None, [], parameter.default):
                found[key] = assignments(value, f"--{key}") if key in _BY_NAME else value
        return anchored(found)


def _word(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_word, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _is_table(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty or parameter.name == "population"


def _show_model(name: str) -> None:
    file = ModelFile.find(name)
    builder = file.builder()
    parameters = inspect.signature(builder).parameters.values()
    tables = " ".join(own.name.upper() for own in parameters if own.kind < own.KEYWORD_ONLY and _is_table(own))
    say(f"Usage: composae fit {name} {tables} --out DIR [OPTIONS]\n", "bold")
    say(inspect.cleandoc(builder.__globals__.get("__doc__") or builder.__doc__ or ""))
    say("\nRoles", "bold")
    say("The table's columns above are roles. Name your own column for one with --col ROLE=COLUMN.")
    if "Source(" in file.text:
        say("In place of a standard error x_se, give x_var, x_moe or x_cv, or the limits x_lower and x_upper.")
    say("\nOptions, as --set OPTION=VALUE", "bold")
    for own in (own for own in parameters if own.kind == own.KEYWORD_ONLY or not _is_table(own)):
        default = (
            ""
            if own.default in (None, (), own.empty)
            else f" (default {_word(list(own.default) if isinstance(own.default, tuple) else own.default)})"
        )
        say(f"  {own.name:12} {_OPTIONS.get(own.name, '')}{default}")
    say("\nExample", "bold")
    if name in BUILT_IN:
        tables = " ".join(f"mine_{examples.file_name(own)}" for own in examples.TABLES[name])
        say(f"  composae new mine --from {name}")
    say(f"  composae fit {name} {tables} --out out")
    say(
        "\n`composae fit --help` lists the flags that every model takes, and `composae inspect TABLE` suggests the "
        "roles."
    )
