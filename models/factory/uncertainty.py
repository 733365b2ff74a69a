"""Standard errors from whatever form a table gives a measurement's uncertainty in."""

import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..common.arrays import Array
from ..common.columns import (
    CONTROLLED,
    MissingColumn,
    header,
    numbers,
    origin,
    refuse_rows,
    repeated_header,
    role_advice,
    said_of,
    where,
)
from ..common.errors import InputError, listing, nearest, note
from ..common.headers import WORDS
from .transforms import Transform

FORMS = ("se", "var", "moe", "cv")
_USUAL_LEVELS = {"moe": 0.9, "lower": 0.95}  # the Census Bureau's for margins, and nearly everyone's for limits
_ROUNDING = {"var": 1e-14}  # of the column's larger values: what a difference of equal numbers leaves
_USUAL_ROUNDING = 1e-11
_SYMMETRIC = 0.03  # the mean of |upper arm - lower arm| / width that rounding explains
_LIMIT_SCALES = (Transform(), Transform("log"), Transform("logit"), Transform("logit", 100.0))
_OTHER_UNIT = 0.002  # a typical se this small a share of a percentage may be a fraction's


def role_of(column: str, suffix: str) -> str:
    """The role of a column that goes with the measurements in `column`."""
    return suffix if column == "estimate" else f"{column}_{suffix}"


def beside(table: pd.DataFrame, column: str, suffix: str) -> str | None:
    """That column, if the table has it."""
    present = [name for name in dict.fromkeys([role_of(column, suffix), f"{column}_{suffix}"]) if name in table.columns]
    return next((name for name in present if name in origin(table).chosen), next(iter(present), None))


@dataclass
class Uncertainty:
    """Of the measurements in the column `of`. `exact` marks those that their agency says have no sampling error."""

    table: pd.DataFrame
    of: str
    column: str
    form: str
    level: float | None

    @classmethod
    def find(cls, table: pd.DataFrame, of: str, se: str | None, level: float | None) -> "Uncertainty":
        if se is not None:
            return cls(table, of, se, "se", level)
        present = {name: form for form in (*FORMS, "lower") if (name := beside(table, of, form))}
        present = {name: form for name, form in present.items() if name in origin(table).chosen} or present
        if not present:
            roles = [role_of(of, form) for form in FORMS]
            others = [header(table, name) for name in table.columns if name != of]
            raise MissingColumn(
                f"{origin(table)} gives no uncertainty for '{header(table, of)}': it needs one of the columns "
                f"{listing(roles)}, or the limits '{role_of(of, 'lower')}' and '{role_of(of, 'upper')}'."
                f"{repeated_header(table, roles[0]) or nearest(roles[0], others)} For exact values, give a column of "
                f"zeros. {role_advice(roles[0])}",
                str(origin(table)),
                roles[0],
                of,
            )
        (column, form), *rest = present.items()
        if unused := [name for name, other in rest if other != "lower"]:
            note(f"{where(table, column)} gives the uncertainty; {listing(unused)} is not used.")
        return cls(table, of, column, form, level)

    @property
    def exact(self) -> Array:
        marks = self.table.get(f"{header(self.table, self.column)}{CONTROLLED}")
        return np.zeros(len(self.table), dtype=bool) if marks is None else marks.eq(True).to_numpy()

    def standard_errors(self, values: Array, blanks: bool) -> Array:
        self._check_header(self.column, self.form)
        se = self._from_limits(values) if self.form == "lower" else self._converted(values)
        se[self.exact] = 0.0
        reason = (
            "a value has no uncertainty beside it. Fill it in, blank the value to have it predicted, or add the "
            "sample sizes and --set variances=estimated."
        )
        refuse_rows(self.table, self.column, np.isnan(se) & ~np.isnan(values) & (not blanks), reason)
        return se

    def _check_header(self, column: str, form: str) -> None:
        said, name = said_of(self.table, column).kind, header(self.table, column)
        # "Low birth weight" names an indicator, so the words for limits count only among limits.
        if said in (None, form) or (
            said in ("lower", "upper") and form in FORMS and not said_of(self.table, column).level
        ):
            return
        advice = "Turn them into standard errors first."
        if said != "relative margin":
            advice = (
                f"Use --col {shlex.quote(f'{role_of(self.of, said)}={name}')}, or if that is wrong rename the column."
            )
        raise InputError(
            f"{where(self.table, column)}: by its header or its ± signs it holds {WORDS[said]}, but it would be "
            f"read as {WORDS[form]}. {advice}"
        )

    def _quantile(self, columns: list[str]) -> tuple[float, str]:
        """The normal quantile at the level of the margins or limits, and words for a note."""
        origin(self.table).used.add("moe_level")
        given = self.level or origin(self.table).moe_level
        said = {level for column in columns if (level := said_of(self.table, column).level)}
        if len(said | ({given} if given else set())) > 1:
            raise InputError(
                f"{where(self.table, columns)}: the header says "
                f"{' and '.join(f'{100 * own:g}%' for own in sorted(said))}"
                f"{f', and --moe-level says {given:g}. Leave that out' if given else '. Use limits of one level'}."
            )
        level = given or next(iter(said), _USUAL_LEVELS[self.form])
        if not 0 < level < 1:
            raise InputError(f"The level of a margin of error lies between 0 and 1, not {level:g}.")
        what = "confidence limits" if self.form == "lower" else "margins of error"
        why = "as the header says" if said else "--moe-level changes this"
        return ndtri(0.5 + level / 2), f"{where(self.table, columns)}: read as {100 * level:g}% {what} ({why})"

    def _converted(self, values: Array) -> Array:
        table, column = self.table, self.column
        given = numbers(table, column, blanks=True)
        given = np.abs(given) if header(table, column) in origin(table).bracketed else given
        refuse_rows(
            table, column, given < 0, "an uncertainty cannot be negative. If this is a code, name it with --missing."
        )
        if np.isfinite(given).any():
            given[given < _ROUNDING.get(self.form, _USUAL_ROUNDING) * np.nanquantile(given, 0.95)] = 0.0
        if self.form == "var":
            return np.sqrt(given)
        if self.form == "cv":
            if said_of(table, column).percent:
                note(f"{where(table, column)}: read as percentages of the estimate.")
                given = given / 100
            elif np.nanmedian(given) > 1:
                note(f"{where(table, column)}: read as fractions, yet most exceed 1. Percentages need a % sign.")
            return given * np.abs(values)
        in_percent = header(table, self.of) in origin(table).percent and not said_of(table, column).percent
        if in_percent and 0 < np.nanmedian(given) < _OTHER_UNIT * np.nanmedian(np.abs(values)):
            note(
                f"{where(table, column)}: read as percentage points, like the estimates. Check that they are not "
                "fractions."
            )
        if self.form == "se":
            return given
        quantile, words = self._quantile([column])
        note(f"{words}.")
        return given / quantile

    def _from_limits(self, values: Array) -> Array:
        """On the scale where the limits are most nearly symmetric, taken to the data's by the delta method."""
        table, columns = self.table, [self.column, beside(self.table, self.of, "upper") or role_of(self.of, "upper")]
        lower, upper = (numbers(table, column, blanks=True) for column in columns)
        self._check_header(columns[1], "upper")
        reason = "the limits do not hold the estimate between them. Check which column is which."
        refuse_rows(table, [self.of, *columns], (lower > values) | (values > upper), reason)
        (quantile, words), open_ = self._quantile(columns), upper > lower
        with np.errstate(all="ignore"):
            arms = {own: np.diff(own.forward(np.array([lower, values, upper])), axis=0) for own in _LIMIT_SCALES}
            skews = {own: np.abs(np.diff(both, axis=0)[0]) / both.sum(axis=0) for own, both in arms.items()}
            told = open_ & (lower != 0) & ~np.isnan(values)  # a limit of zero may have been cut there
            means = {own: np.nan_to_num(skew[told].mean(), nan=np.inf) for own, skew in skews.items()}
            best = Transform() if means[Transform()] < _SYMMETRIC else min(means, key=means.__getitem__)
            se = arms[best].mean(axis=0) / best.slope(values) / quantile
        if told.any() and means[best] > 3 * _SYMMETRIC:
            words += (
                f", though on no scale are they symmetric. Their width on the {best.kind if best else 'original'} "
                "scale is used"
            )
        elif best:
            words += f", symmetric on the {best.kind} scale. To model on that scale, add --set transform={best.kind}"
        note(f"{words}.")
        cut = (lower == 0) & (upper - values > values)
        return np.where(cut, (upper - values) / quantile, np.where(np.isfinite(se), se, (upper - lower) / 2 / quantile))
