"""One fit for each indicator or subgroup of a table."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..estimators.samplers.base import Settings
from ..fitting.fitted import Fit, load
from ..fitting.recipe import Inputs, Recipe
from ..fitting.sampling import Sampling, sample
from ..keywords import grouped
from ..models.common.columns import ROLE_ADVICE, missing_column, origin
from ..models.common.errors import InputError, collect_notes, note
from ..models.common.keys import natural, row_labels
from ..results.choices import Choices, each_table, revise
from ..saving.folders import check_folder, publish
from ..tables.boundaries import read_boundaries
from ..tables.reader import load_table
from ..tables.roles import find_column
from ..tables.rows import Condition, with_own_origin
from ..tables.streams import narrowed
from ..tables.writer import check_format, table_files
from .replicates import portable
from .runner import fingerprint, run

Tables = Callable[[Fit], Mapping[str, pd.DataFrame]]


@dataclass
class ManyFits:
    """`groups` says how each group went, failures included. `tables` are the others' tables, combined."""

    groups: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    fits: dict[str, Fit]

    @property
    def estimates(self) -> pd.DataFrame:
        return self.tables["estimates"]


@dataclass
class _GroupFit:
    recipe: Recipe
    by: str
    labels: list[str]
    sampler: str
    settings: Settings
    choices: Choices
    report: bool
    further: Tables | None

    def __call__(self, index: int) -> tuple[Fit, str | bool, dict[str, pd.DataFrame]]:
        label, tables = self.labels[index], []
        for table in self.recipe.tables:
            column = find_column(table, self.by)
            if origin(table).stream is not None:
                tables.append(narrowed(table, [Condition(self.by, (label,), True)]))
            else:
                tables.append(table if column is None else with_own_origin(table[row_labels(table, [column]) == label]))
        with collect_notes() as notes:
            model = replace(self.recipe, tables=tables).build(self.settings)
            model, reporting = revise(model, self.choices)
        described = {**self.recipe.describe(), "notes": notes}
        described["options"] = {**described["options"], "by": self.by, "group": label}
        fit = sample(model, self.sampler, self.settings, reporting, described)
        extra = self.extra(fit)
        if fit.model.records is not None:  # the population need not travel back
            fit.model = fit.model.evolve(records=replace(fit.model.records))
        return fit, self.report and fit.report(extra), extra

    def extra(self, fit: Fit) -> dict[str, pd.DataFrame]:
        return dict(self.further(fit)) if self.further else {}


def _folder_name(label: str) -> str:
    """Safe on any file system, and distinct even where case is ignored."""
    readable = re.sub(r"[^0-9A-Za-z]+", "-", label).strip("-")[:40]
    return f"{readable or 'group'}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"


def _content(value: Any) -> Any:
    return value.to_csv() if isinstance(value, pd.DataFrame) else value


def _finished(folder: Path, key: str) -> Fit | None:
    try:
        fit = load(folder)
    except InputError:
        return None
    return fit if fit.run.details.get("job") == key else None


@grouped
def fit_by(
    model: Any,
    *tables: Any,
    by: str,
    sampler: str = "collapsed",
    further: Tables | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike | None = None,
    format: str = "csv",
    report: bool = True,
    sampling: Sampling,
    choices: Choices,
    inputs: Inputs,
) -> ManyFits:
    """Fit each group of rows that share a label in the column `by`, as `fit` would fit them alone.

    A table without that column serves every group. `further` takes a fit to more tables, by name.
    With `out`, each fit is saved under `groups/` as it ends, in place of staying in `fits`, and a
    stopped run resumes.
    """
    settings = sampling.settings(sampler)
    check_format(format)
    recipe = Recipe.read(model, tables, inputs)
    found = [row_labels(table, [column]) for table in recipe.tables if (column := find_column(table, by))]
    if not found:
        raise InputError(
            f"--by: {missing_column(recipe.tables[0], by)}".split(f" {ROLE_ADVICE}")[0]
            if tables
            else "No table was given."
        )
    labels = sorted({label for own in found for label in own}, key=natural)
    joins = [] if recipe.joined else [load_table(table) for table in each_table(choices.join)]
    choices = choices if choices.map is None else replace(choices, map=read_boundaries(choices.map))
    reported = report and out is not None
    job = _GroupFit(recipe, by, labels, sampler, portable(settings), replace(choices, join=joins), reported, further)
    contents = [_content(value) for value in (*recipe.tables, *recipe.options.values(), *joins)]
    contents.append([f"{origin(table).typed}{origin(table).stream or ''}" for table in recipe.tables])
    asked = [sampler, sampling.key(), vars(replace(choices, join=None)), format, report, further]
    key = fingerprint("by", recipe.file.text, recipe.record, by, contents, asked)
    folders = {label: Path(out or "") / "groups" / key[:8] / _folder_name(label) for label in labels}
    if out is not None:
        check_folder(Path(out), ["estimates.csv", "components.csv", "groups.csv"])

    rows, parts, fits = {}, {}, {}

    def record(label: str, fit: Fit, extra: dict[str, pd.DataFrame]) -> None:
        parts[label] = {"estimates": fit.estimates, "components": fit.components, "findings": fit.findings, **extra}
        parts[label] |= {"scales": fit.scales} if fit.model.system.tailed else {}
        folder = "" if out is None else folders[label].relative_to(out).as_posix()
        warned = [f"Finding: {title}." for title in fit.findings["title"]]
        message = " ".join([fit.verdict, *fit.notes, *warned])
        rows[label] = ("converged" if fit.converged else "not converged", message, folder)
        if out is None:
            fits[label] = fit

    for label in labels if out is not None else ():
        if fit := _finished(folders[label], key):
            record(label, fit, job.extra(fit))
    with closing(
        run(job, [k for k, label in enumerate(labels) if label not in rows], settings.cores, scheduler)
    ) as outcomes:
        for outcome in outcomes:
            label = labels[outcome.index]
            if outcome.error:
                rows[label] = ("failed", outcome.error, "")
            else:
                fit, page, extra = outcome.value
                fit.run.details["job"] = key
                if out is not None:
                    fit.save(folders[label], format=format, report=page, tables=extra)
                record(label, fit, extra)
            settings.progress("Groups", len(rows), len(labels))
    if not parts:
        raise InputError(f"Every group failed. '{labels[0]}' said: {rows[labels[0]][1]}")

    result = _combine(by, labels, rows, parts, fits)
    if out is not None:
        publish(Path(out), table_files({**result.tables, "groups": result.groups}, format), key)
    return result


def _combine(by: str, labels: list[str], rows: dict[str, Any], parts: dict[str, Any], fits: dict[str, Fit]) -> ManyFits:
    done = [label for label in labels if label in parts]
    taken = {column for table in parts[done[0]].values() for column in table} | {"status", "message", "folder"}
    name = f"{by}_group" if by in taken else by
    tables = {
        kind: pd.concat({label: parts[label][kind] for label in done if kind in parts[label]}, names=[name, None])
        .reset_index(name)
        .reset_index(drop=True)
        for kind in dict.fromkeys(kind for label in done for kind in parts[label])
    }
    for table in (table for table in tables.values() if "unstable" in table):
        table["unstable"] = table["unstable"].eq(True)  # a group with nothing unstable has no such column
    groups = pd.DataFrame([(label, *rows[label]) for label in labels], columns=[name, "status", "message", "folder"])
    for status in ("failed", "not converged"):
        if len(bad := groups[groups["status"] == status]):
            note(
                f"{len(bad)} of {len(groups)} groups {status}; all are listed in the groups table. "
                f"'{bad[name].iloc[0]}': {bad['message'].iloc[0]}"
            )
    return ManyFits(groups, tables, {label: fits[label] for label in done if label in fits})
