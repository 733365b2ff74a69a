"""`composae direct`."""

import os
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from ..keywords import grouped
from ..models.common.errors import InputError
from ..surveys.direct import direct as direct_estimates
from ..tables.reader import load_table
from ..tables.writer import FORMATS, write_table
from .options import ReadingFlags, option
from .terminal import say, show_table

_LABEL = "label"  # heads the covariance's first column


def _column(help: str, panel: str = "Design") -> object:
    return option(panel, help, metavar="COLUMN")


@grouped
def direct(
    records: Annotated[Path, typer.Argument(help="A table with a row for each unit.", metavar="RECORDS")],
    area: Annotated[str, _column("Each record's area.", "Columns")],
    value: Annotated[str, _column("What to average. Yes and no count as 1 and 0.", "Columns")],
    out: Annotated[Path, option("Output", "The table to write: csv, xlsx or parquet.", metavar="FILE")],
    reading: ReadingFlags,
    year: Annotated[str | None, _column("Each record's period, for the table of welfare.", "Columns")] = None,
    audited: Annotated[str | None, _column("What an audit found, blank for other cases.", "Columns")] = None,
    weights: Annotated[str | None, _column("The survey weights.")] = None,
    strata: Annotated[str | None, _column("The strata.")] = None,
    cluster: Annotated[list[str] | None, _column("The clusters. Repeat for each stage.")] = None,
    fpc: Annotated[list[str] | None, _column("Units to take from, or the share taken. Repeat for each stage.")] = None,
    single_cluster: Annotated[
        str, option("Design", "For a stratum with one cluster: refuse, centre or certain.")
    ] = "refuse",
    replicates: Annotated[str | None, option("Design", "Replicate weights, as in 'rep*'.", metavar="PATTERN")] = None,
    replicate_scale: Annotated[float | None, option("Design", "The factor on their squared deviations.")] = None,
    covariance: Annotated[Path | None, option("Output", "Also write the full covariance.", metavar="FILE")] = None,
) -> None:
    """Turn a survey's or an audit's records into estimates and standard errors for each area."""
    files = [out, *([covariance] if covariance else [])]
    for path in files:
        _check_file(path, [records, *(other for other in files if other is not path)])
    found = direct_estimates(
        reading.tables([records])[0],
        area=area,
        value=value,
        year=year,
        weights=weights,
        strata=strata,
        cluster=cluster or (),
        fpc=fpc or (),
        replicates=replicates,
        replicate_scale=replicate_scale,
        single_cluster=single_cluster,
        audited=audited,
        covariance=covariance is not None,
        drop_rows=reading.drop_row or (),
        missing=reading.missing or (),
        where=reading.where or (),
    )
    tables = [found[0], found[1].rename_axis(_LABEL).reset_index()] if covariance else [found]
    for path, table in zip(files, tables, strict=True):
        _write_whole(table, path)
    show_table(
        tables[0][[name for name in tables[0] if not name.endswith(("_df", "_deff", "_cov"))]], "Direct estimates", 8
    )
    model = "welfare" if year else "ward-severity" if audited else "fay-herriot"
    say(
        f"\nWrote {' and '.join(map(str, files))}. Next: composae fit {model} {out} --set variances=estimated --out DIR"
    )


def _check_file(path: Path, others: list[Path]) -> None:
    if path.suffix[1:] not in FORMATS or path.is_dir():
        raise InputError(f"'{path}' must name a file that ends in .csv, .xlsx or .parquet.")
    if any(
        path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other))
        for other in others
    ):
        raise InputError(f"'{path}' would replace the records or the other table. Choose another name.")
    if path.exists() and path.stat().st_size and not _is_ours(path):
        raise InputError(f"'{path}' is no table that this command wrote, and is left as it is. Choose another name.")


def _is_ours(path: Path) -> bool:
    try:
        table = load_table(path)
    except InputError:
        return False
    is_covariance = table.columns[0] == _LABEL and table.shape[1] == len(table) + 1
    return is_covariance or bool({"deff", "reported_deff"} & set(table.columns))


def _write_whole(table: pd.DataFrame, path: Path) -> None:
    """A failure leaves any earlier file as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        write_table(table, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
