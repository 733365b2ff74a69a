"""What the user is told: errors that name their cause, and notes about what was done to their data."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The data, model or request cannot be used. The message names the cause."""


class DataNote(UserWarning):
    """Something was skipped, converted or assumed. A fit keeps these in its `notes`."""


_collector: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_warned: dict[Any, Any] = {}


def note(message: str) -> None:
    """Add to the notes being collected, once; with no collector, warn."""
    notes = _collector.get()
    if notes is None:
        # A note is about the data, so it names no line of code.
        warnings.warn_explicit(message, DataNote, "composae", 0, "composae", _warned)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collect_notes(echo: bool = False) -> Iterator[list[str]]:
    """With `echo` they are also passed on when the block ends, even if it ends in an error that they explain."""
    notes: list[str] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)
        for message in notes if echo else ():
            note(message)


def listing(items: Iterable[object], most: int = 8, quote: bool = True, separator: str = ", ") -> str:
    texts = [f"'{item}'" if quote else str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more


def nearest(name: object, choices: Iterable[object]) -> str:
    """A sentence that suggests the closest choice, or nothing."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean '{folded[close[0]]}'?" if close else ""


def choose(name: object, choices: Iterable[object], what: str) -> None:
    """Refuse a name that is not among the choices."""
    known = list(choices)
    if name not in known:
        offered = f" The choices are {listing(known, 20)}." if known else " There are none to choose from."
        raise InputError(f"Unknown {what} '{name}'.{nearest(name, known)}{offered}")


def names(value: str | Iterable[str] | None) -> list[str]:
    """One name or several, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) else list(value)
