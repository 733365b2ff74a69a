"""Headers that take more than one row: groups above the names, and descriptions or units below them."""

import re
from collections import Counter

from ..models.common.columns import Origin, as_text
from .cells import looks_numeric, means_missing
from .grids import Cell

Row = tuple[int, list[Cell]]
_UNIT = re.compile(
    r"(?i)[(\[]?(%|[$€£]|percent(age)?|pct|number|no\.|count|rate|persons|thousands?|index|per .+|pp|points)[)\]]?"
)
_MOST_FURTHER_ROWS = 3
_SAMPLED = 200  # rows, to tell which columns hold numbers


def further_header_rows(body: list[Row]) -> int:
    """How many of the first rows have words, units or column numbers where the rest have numbers."""
    count = 0
    while count < min(_MOST_FURTHER_ROWS, len(body) - 2) and _is_header(body[count][1], body[count + 1 :][:_SAMPLED]):
        count += 1
    return count


def _is_header(cells: list[Cell], below: list[Row]) -> bool:
    filled = [as_text(cell) for cell in cells if cell != ""]
    if len(filled) > 1 and filled == [f"({k + 1})" for k in range(len(filled))]:
        return True
    columns = {k: [row[k] for _, row in below if k < len(row) and row[k] != ""] for k in range(len(cells))}
    numeric = [
        k
        for k, own in columns.items()
        if 2 * sum(map(looks_numeric, own)) > len(own) - sum(map(means_missing, own)) > 0
    ]
    if not numeric or any(looks_numeric(cells[k]) for k in numeric):
        return False
    labels = [cells[k] for k in columns if k not in numeric and columns[k]]
    if labels and all(cell == "" for cell in labels):
        return True
    words = [str(cells[k]) for k in numeric if not means_missing(cells[k]) and cells[k] not in columns[k]]
    # The same word in every cell is more likely a first domain's mark for no value.
    measures = words[1:] if numeric[0] == 0 and len(words) > 1 else words  # a first column may be of codes
    return len(words) == len(numeric) and (len(set(measures)) > 1 or all(map(_UNIT.fullmatch, measures)))


def column_names(head: list[Cell], above: list[Cell], below: list[list[Cell]]) -> tuple[list[str], list[str]]:
    """Each column's name, and what the rows below say of it. They enter a name only where it is blank or repeated."""
    names = [as_text(cell) for cell in head]
    described = [
        " ".join(as_text(row[k]) for row in below if k < len(row) and not means_missing(row[k]))
        for k in range(len(head))
    ]
    upper = [as_text(cell) for cell in [*above, *[""] * len(head)][: len(head)]]
    if not _has_repeats(names) and "" in names[1:] and _has_repeats(described):
        upper, names = names, [own or name for own, name in zip(described, names, strict=True)]
    counts, group, found = Counter(names), "", []
    is_title = sum(own != "" for own in upper) < 2
    for name, over, under in zip(names, upper, described, strict=True):
        group = over or group
        if not name:
            name = under or ("" if is_title else over)
        elif counts[name] > 1:
            name = " ".join(part for part in ("" if is_title else group, name, under if under != name else "") if part)
        found.append(name)
    return found, described


def _has_repeats(names: list[str]) -> bool:
    return any(count > 1 for name, count in Counter(names).items() if name)


def distinct_names(names: list[str], origin: Origin) -> list[str]:
    """A repeated name gets its column's number. That matters only to whoever asks for it."""
    counts, found = Counter(names), []
    for k, name in enumerate(names):
        own = name if counts[name] == 1 else f"{name} in column {k + 1}"
        while counts[name] > 1 and own in counts:
            own += "'"
        if counts[name] > 1:
            origin.repeated.setdefault(name, []).append(own)
        found.append(own)
    return found
