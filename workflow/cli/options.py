"""Groups of options that several commands share."""

import functools
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from ..fitting.model_files import ModelFile
from ..fitting.sampling import DEFAULT_SEED
from ..fitting.settings import as_list
from ..models.common.errors import InputError
from ..models.factory.targets import Aggregate, Change
from ..tables.files import ReadOptions
from ..tables.reader import load_table
from ..tables.streams import load_population


def option(panel: str, help: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


_model, _reading, _sampling, _reporting = (
    functools.partial(option, p) for p in ("Model", "Reading tables", "Sampling", "Reporting")
)

ModelArgument = Annotated[
    str, typer.Argument(help="A built-in model's name, or the path of a model file.", metavar="MODEL")
]
TablesArgument = Annotated[
    list[Path], typer.Argument(help="The model's tables in order, or a file for each year.", metavar="TABLE...")
]
Sampler = Annotated[str, _sampling("collapsed (the default), gibbs, gibbs-plain or nuts.", metavar="NAME")]
Scheduler = Annotated[str | None, _sampling("Run on the Dask cluster at this address.", metavar="ADDRESS")]
Format = Annotated[str, option("Output", "Also write each table as xlsx or parquet.", "--format", metavar="FORMAT")]
NoReport = Annotated[bool, option("Output", "Do not write report.html.", "--no-report")]
Out = Annotated[Path, option("Output", "The folder for the results.", metavar="DIR")]
Join = Annotated[list[Path] | None, _reading("Add this table's columns, by label. Repeatable.", metavar="TABLE")]
Level = Annotated[float | None, _reporting("The probability inside each interval; 0.9 by default.")]
Thresholds = Annotated[
    list[float] | None, _reporting("Report the chance of exceeding X. Repeatable.", "--threshold", metavar="X")
]


def assignments(items: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not '{item}'.")
        if name in found:
            raise InputError(f"{flag} gives '{name}' twice.")
        found[name] = value
    return found


def number_list(text: str, flag: str) -> list[float]:
    try:
        return [
            float(part.strip().rstrip("%")) / (100 if part.strip().endswith("%") else 1) for part in text.split(",")
        ]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not '{text}'.") from None


@dataclass
class ReadingFlags:
    sheet: Annotated[
        list[str] | None, _reading("The worksheet, or file in an archive: one for all tables, or one for each.")
    ] = None
    encoding: Annotated[str | None, _reading("The text encoding, such as cp1250.")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None
    header_row: Annotated[int | None, _reading("The header's row, counted from 1.")] = None
    drop_row: Annotated[
        list[str] | None, _reading("Leave out the rows with this label. Repeatable.", metavar="LABEL")
    ] = None

    missing: Annotated[
        list[str] | None, _reading("A further mark for a missing number. Repeatable.", metavar="MARK")
    ] = None
    where: Annotated[
        list[str] | None, _reading("Keep only these rows; also !=. Repeatable.", metavar="COLUMN=VALUE")
    ] = None

    def words(self) -> list[str]:
        """As they would be typed."""
        given = {own.name.replace("_", "-"): getattr(self, own.name) for own in fields(ReadingFlags)}
        return [f"--{flag}={own}" for flag, value in given.items() if value for own in as_list(value)]

    def tables(self, paths: list[Path], model: str | None = None) -> list[pd.DataFrame]:
        sheets: list[str | None] = [*self.sheet] if self.sheet else [None]
        if len(sheets) not in (1, len(paths)):
            raise InputError(f"Give --sheet once, or once for each of the {len(paths)} table(s).")
        chosen = zip(paths, sheets * (len(paths) // len(sheets)), strict=True)
        place = ModelFile.find(model).population_place() if model else None
        return [
            (load_population if k == place else load_table)(
                path, ReadOptions(sheet or None, self.encoding, self.decimal, self.header_row)
            )
            for k, (path, sheet) in enumerate(chosen)
        ]


@dataclass
class InputFlags(ReadingFlags):
    col: Annotated[
        list[str] | None, _model("Which of your columns plays a role. Repeatable.", metavar="ROLE=COLUMN")
    ] = None
    set_: Annotated[
        list[str] | None, _model("An option of the model. Repeatable.", "--set", metavar="OPTION=VALUE")
    ] = None
    prior: Annotated[str | None, _model("The prior on variances, such as 'half-normal(2)'.")] = None
    coefficient_prior: Annotated[
        str | None, _model("The prior on coefficients that would be flat, such as 'normal(0, 10)'.")
    ] = None
    moe_level: Annotated[float | None, _model("The level of margins of error (0.9) or of limits (0.95).")] = None
    join: Join = None

    def keywords(self) -> dict[str, Any]:
        given = {"options": assignments(self.set_, "--set"), "columns": assignments(self.col, "--col")}
        given_priors = {"prior": self.prior, "coefficient_prior": self.coefficient_prior}
        rows = {"drop_rows": self.drop_row or (), "missing": self.missing or (), "where": self.where or ()}
        return {**given, **given_priors, **rows, "moe_level": self.moe_level, "join": self.join}


@dataclass
class SamplingFlags:
    draws: Annotated[
        int | None, _sampling("Draws to keep from each chain. By default, as many as convergence needs.")
    ] = None
    tune: Annotated[int | None, _sampling("The length of warm-up.")] = None
    chains: Annotated[int, _sampling("The number of chains; 4 by default.")] = 4
    cores: Annotated[int | None, _sampling("The most cores to use. Results do not depend on it.")] = None
    seed: Annotated[int, _sampling(f"The random seed; {DEFAULT_SEED} by default.")] = DEFAULT_SEED


@dataclass
class SummaryFlags:
    level: Level = None
    threshold: Thresholds = None
    weights: Annotated[
        str | None,
        _reporting("Weights for constrained Bayes; also the default for benchmarks and aggregates.", metavar="COLUMN"),
    ] = None
    within: Annotated[
        str | None, _reporting("Constrain and rank within groups of these columns, or 'none'.", metavar="COLUMNS")
    ] = None
    join: Join = None
    aggregate: Annotated[
        list[str] | None, _reporting("Report means within groups of these columns, or over 'all'.", metavar="COLUMNS")
    ] = None
    change: Annotated[
        list[str] | None, _reporting("Report a change, such as year=2023,2024.", metavar="COLUMN=FROM,TO")
    ] = None
    aggregate_weights: Annotated[
        str | None, _reporting("Weights for --aggregate alone, or 'none'.", metavar="COLUMN")
    ] = None
    title: Annotated[str | None, _reporting("The report's title.", metavar="TEXT")] = None
    units: Annotated[str | None, _reporting("The estimates' units, such as % or 'per 1,000'.", metavar="TEXT")] = None
    map: Annotated[str | None, _reporting("Boundaries: GeoJSON, a shapefile or a GeoPackage.", metavar="FILE")] = None

    def keywords(self, target: str | None, saved_weights: str | None = None) -> dict[str, Any]:
        if self.aggregate_weights and not self.aggregate:
            raise InputError("--aggregate-weights needs --aggregate.")
        weights, prefix = self.aggregate_weights or self.weights or saved_weights, f"{target}_" if target else ""
        targets: list[Aggregate | Change] = []
        for text in self.aggregate or ():
            by = [] if text == "all" else [part.strip() for part in text.split(",")]
            name = f"{prefix}mean_by_{'_'.join(by)}" if by else f"{prefix}overall_mean"
            targets.append(
                Aggregate(name.replace("/", "_"), of=target, by=by, weights=None if weights == "none" else weights)
            )
        for text in self.change or ():
            ((column, span),) = assignments([text], "--change").items()
            if len(ends := [part.strip() for part in span.split(",")]) != 2:
                raise InputError(f"--change takes COLUMN=FROM,TO, not '{text}'.")
            targets.append(
                Change(f"{prefix}change_{ends[0]}_to_{ends[1]}".replace("/", "_"), column, ends[0], ends[1], of=target)
            )
        within = self.within and [part.strip() for part in self.within.split(",")]
        given = {
            "level": self.level,
            "thresholds": self.threshold,
            "weights": self.weights,
            "within": within,
            "join": self.join,
            "title": self.title,
            "units": self.units,
            "map": self.map,
        }
        return {"targets": targets, **{name: value for name, value in given.items() if value is not None}}
