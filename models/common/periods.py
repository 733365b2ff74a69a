"""Periods as agencies write them, placed on a time line. Their labels are never changed."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import as_text, get, labels, numbers, where
from .errors import InputError, listing, note

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name: k for k, full in enumerate(_MONTH_NAMES.split(), 1) for name in (full, full[:3], full[:4])}
_PARTS = {
    "Y": r"(?P<y>[12]\d{3})",
    "Z": r"(?P<z>[12]\d{3}|\d\d)",  # a later year, which may leave out its century
    "F": r"(?:(?:fy|ffy|sfy|sy|ay|cy|fiscal year|financial year|school year) ?)?",
    "N": rf"(?P<m>{'|'.join(_MONTHS)})\.?",
    "D": r"(?P<d>\d\d?)(?:st|nd|rd|th)?",
    "T": r" ?(?:-|to) ?",
    "S": r"[-/_ ]?",
}
_ANNOTATION = re.compile(r"(?: ?(?:\([^()]{1,40}\)|\[[^\[\]]{1,40}\]|[*†‡¹²³]+)| ?[per]| provisional| revised)$")
_LONGEST_LABEL = 80
_LONGEST_RANGE = 30  # years
_CENTURY_TURNS = 50  # a two-digit year from here on is in the 1900s
Span = tuple[float, float]  # the start and the end: in months, or for dates in days
Found = dict[str, str]


def _year(text: str) -> int:
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) >= _CENTURY_TURNS else 2000)


def _years_on(found: Found) -> int:
    first, later = _year(found["y"]), found["z"]
    return int(later) - first if len(later) == 4 else (int(later) - first) % 100


def _part_of_year(months: int) -> Callable[[Found], Span | None]:
    def span(found: Found) -> Span | None:
        number = _MONTHS.get(found.get("m", "1")) or int(found.get("m", "1"))
        start = 12 * _year(found["y"]) + months * (number - 1)
        return (start, start + months) if 1 <= number * months <= 12 else None

    return span


def _financial_year(found: Found) -> Span | None:
    return _part_of_year(12)(found) if _years_on(found) == 1 else None


def _range(extra: int) -> Callable[[Found], Span | None]:
    """`extra` is 1 where the last year is whole, and 0 where the range ends within it."""
    return lambda found: (
        (12 * int(found["y"]), 12 * (int(found["y"]) + _years_on(found) + extra))
        if 0 <= _years_on(found) <= _LONGEST_RANGE
        else None
    )


def _date(found: Found) -> Span | None:
    try:
        day = datetime.date(int(found["y"]), _MONTHS.get(found["m"]) or int(found["m"]), int(found["d"])).toordinal()
    except ValueError:
        return None
    return day, day + 1


def _week(found: Found) -> Span | None:
    try:
        day = datetime.date.fromisocalendar(int(found["y"]), int(found["m"]), 1).toordinal()
    except ValueError:
        return None
    return day, day + 7


@cache
def _compiled(pattern: str) -> re.Pattern:
    return re.compile(re.sub("[YZFNDTS]", lambda part: _PARTS[part[0]], pattern), re.ASCII)


@dataclass
class _Form:
    """In a pattern, each capital letter stands for one of `_PARTS`."""

    name: str
    patterns: Sequence[str]
    span: Callable[[Found], Span | None]
    in_days: bool = False

    def read(self, text: str) -> Span | None:
        for pattern in map(_compiled, self.patterns):
            if found := pattern.fullmatch(text):
                return self.span({name: own for name, own in found.groupdict().items() if own})
        return None


_TIME = r"(?:[ t]00:00(?::00)?z?)?"
_FORMS = [
    _Form("years", [r"FY(?:\.0)?", r"(?:fy|sfy|ffy) ?(?P<y>\d\d)"], _part_of_year(12)),
    _Form("financial years", ["FY ?[-/_]? ?Z", r"F(?P<y>\d\d)[-/](?P<z>\d\d)"], _financial_year),
    _Form("ranges of years", ["FYTZ"], _range(1)),
    _Form("ranges of financial years", [r"FY/\d\dT(?:\d\d)?\d\d/(?P<z>\d\d)"], _range(0)),
    _Form("half-years", [r"FYS[hs](?P<m>\d)", r"[hs](?P<m>\d)SY"], _part_of_year(6)),
    _Form(
        "quarters",
        [
            r"FY(?:[-/]\d\d)?S(?:q|quarter |qtr ?)(?P<m>\d)",
            r"(?:q|quarter |qtr ?)(?P<m>\d),?SFY(?:[-/]\d\d)?",
            r"Y(?P<m>\d)",
            r"(?P<m>\d)qY",
        ],
        _part_of_year(3),
    ),
    _Form(
        "months",
        [r"Y(?:[-/]|Sm)(?P<m>\d\d?)", r"Y(?P<m>\d\d)", r"(?P<m>\d\d?)[-/]Y", "N,?SY", "YSN", r"N-(?P<y>\d\d)"],
        _part_of_year(1),
    ),
    _Form("weeks", [r"YSw(?P<m>\d\d?)"], _week, True),
    _Form("dates", [rf"Y[-/](?P<m>\d\d?)[-/]D{_TIME}", r"Y(?P<m>\d\d)(?P<d>\d\d)", "DSN,?SY", "N D,? Y"], _date, True),
    _Form("dates with the day first", [r"D[-/.](?P<m>\d\d?)[-/.]Y"], _date, True),
    _Form("dates with the month first", [r"(?P<m>\d\d?)[-/]D[-/]Y"], _date, True),
]
_MONTH_STEPS = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
_DAY_STEPS = {7: "week", 1: "day"}


@dataclass
class Periods:
    """`times` are in steps, and have each label's middle."""

    form: str
    step: str
    times: dict[str, float]
    overlap: bool = False


def _spans(form: _Form, texts: Sequence[str]) -> list[Span | None]:
    tidy = (" ".join(re.sub("[–—−]", "-", text[:_LONGEST_LABEL]).casefold().split()) for text in texts)
    return [form.read(text) or form.read(_ANNOTATION.sub("", text)) for text in tidy]


def is_period(text: str) -> bool:
    return any(_spans(form, [text])[0] for form in _FORMS)


def _placed(form: _Form, texts: Sequence[str], spans: Array) -> Periods:
    starts, steps, lengths = spans[:, 0], _DAY_STEPS if form.in_days else _MONTH_STEPS, spans[:, 1] - spans[:, 0]
    if form.in_days:
        dates = [datetime.date.fromordinal(int(day)) for day in starts]
        ends = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
        if ends or len({date.day for date in dates}) == 1:
            starts, steps = np.array([12 * date.year + date.month for date in dates]), _MONTH_STEPS
    step = next(step for step in steps if not ((starts - starts[0]) % step).any())
    middles = starts + (lengths - lengths.min()) / 2
    ordered = np.unique(spans, axis=0)
    overlap = bool((ordered[1:, 0] < ordered[:-1, 1]).any())
    return Periods(form.name, steps[step], dict(zip(texts, (middles / step).tolist(), strict=True)), overlap)


def read_periods(texts: Sequence[str]) -> Periods | None:
    """Of distinct labels. None if they are plain numbers. A refusal's message lacks its place."""
    plain = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(plain).all():
        if len(texts) > 2 and ((plain > 100) & (plain < 10_000) & ((plain // 100 + 1) % 100 == plain % 100)).all():
            return Periods(
                "financial years",
                "year",
                {text: _year(f"{own // 100:02.0f}") for text, own in zip(texts, plain, strict=True)},
            )
        _refuse_dotted(texts, plain)
        if not all(re.fullmatch(r"(?:19|20)\d{3,6}", text) for text in texts):
            return None
    every = [(form, _spans(form, texts)) for form in _FORMS]
    found = {form.name: _placed(form, texts, np.array(spans)) for form, spans in every if all(spans)}
    if "financial years" in found:  # 2018-19 is no range of two whole years, nor are three such labels 13 months apart
        found = {
            name: own
            for name, own in found.items()
            if name != "ranges of years" and (name != "months" or len(texts) < 3)
        }
    if "months" in found:
        found.pop("ranges of years", None)
    if not found:
        if np.isfinite(plain).all() and np.diff(np.sort(plain)).max(initial=1) < _LONGEST_RANGE:
            return None  # a count of days, say
        form, spans = max(every, key=lambda pair: sum(map(bool, pair[1])))
        odd, like = (
            [text for text, span in zip(texts, spans, strict=True) if bool(span) == kept] for kept in (False, True)
        )
        raise InputError(
            f"{listing(odd, 4)} cannot be read as {f'{form.name}, as {like[0]!r} is' if like else 'a period'}. Write "
            "all in one form, such as 2024, 2023/24, 2024Q1, 2024-03, 2024-03-31 or 2020-2024. To leave out rows, "
            "use --drop-row or --where."
        )
    first, *others = found.values()
    if any(other.times != first.times for other in others):
        raise InputError(
            f"{listing(texts, 3)} can be read as {' or as '.join(found)}. Write them in a form that is only one, such "
            "as FY2010-11 for a financial year, Nov 2010 for a month, or 2010-11-01 for a date."
        )
    by_time = pd.Series(first.times)
    if (same := by_time.duplicated(keep=False)).any():
        raise InputError(f"{listing(by_time.index[same], 4)} are the same period. Give it one label.")
    return first


def _refuse_dotted(texts: Sequence[str], values: Array) -> None:
    """2022.4 is followed by 2023.1, which is not 0.7 later."""
    fractions = {text.partition(".")[2].ljust(1, "0") for text in texts}
    quarters, months = fractions <= set("1234"), fractions <= {f"{k:02d}" for k in range(1, 13)} | {"1"}
    if (quarters or months) and len(fractions) > 1 and values.min() > 1800 and np.ptp(values // 1):
        raise InputError(
            f"{listing(texts, 3)} may be decimal years, or years with the number of a quarter or month. Write the "
            "latter as 2022Q1 or 2022-01."
        )


def column_periods(table: pd.DataFrame, column: str) -> Periods | None:
    texts = [as_text(label) for label in labels(table, column).unique()]
    try:
        return read_periods(texts)
    except InputError as error:
        raise InputError(f"{where(table, column)}: {error}") from None


def times(table: pd.DataFrame, column: str) -> Array:
    """Each row's time. Plain numbers are themselves, and any other periods are counted in their own steps."""
    periods = column_periods(table, column) if get(table, column).notna().all() else None
    if periods is None:
        return numbers(table, column)
    first, *_, last = [*sorted(periods.times, key=periods.times.__getitem__)] * 2
    note(f"{where(table, column)}: read as {periods.form}, from '{first}' to '{last}'. One step is a {periods.step}.")
    if periods.overlap:
        note(
            f"{where(table, column)}: the periods overlap, so they share their samples and their errors are "
            "correlated. The model takes them as independent, and its intervals will be too narrow. Keep periods that "
            "do not overlap with --where, or give the covariance."
        )
    return labels(table, column).map(as_text).map(periods.times).to_numpy(float)
