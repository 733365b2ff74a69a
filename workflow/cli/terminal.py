"""What the command line shows: notes, progress and short tables. Users' text is never read as markup."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ..estimators.samplers.base import Progress as Callback
from ..models.common.errors import DataNote
from ..tables.formatting import format_column

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_out, _err = Console(highlight=False), Console(stderr=True, highlight=False)


def plain(text: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text)), style=style)


def say(text: object = "", style: str = "", error: bool = False) -> None:
    (_err if error else _out).print(plain(text, style), soft_wrap=True)


@contextmanager
def notes_shown() -> Iterator[None]:
    """Print each note once, as it comes."""
    seen: set[str] = set()

    def show(message: Any, *args: Any, **kwargs: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Note: {message}", "yellow", error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataNote)
        warnings.filterwarnings("ignore", "NOT CONVERGED")  # the verdict is printed with the results
        warnings.showwarning = show
        yield


@contextmanager
def progress_bar() -> Iterator[Callback]:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=_err, transient=True, disable=not _err.is_terminal) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total or 1)


def show_table(frame: pd.DataFrame, title: str = "", most: int = 12) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for name in frame.columns:
        table.add_column(plain(name), justify="left" if frame[name].dtype.kind == "O" else "right", overflow="fold")
    for row in zip(*(format_column(frame[name].head(most)) for name in frame.columns), strict=True):
        table.add_row(*map(plain, row))
    say()
    if title:
        say(title + (f" (first {most} of {len(frame):,} rows)" if len(frame) > most else ""), "bold")
    wide = Console(highlight=False, width=_out.width if _out.is_terminal else 200)
    wide.print(table)


def show_files(paths: Sequence[Path]) -> None:
    say(f"\nWrote {paths[0].parent}: {', '.join(path.name for path in paths)}")
