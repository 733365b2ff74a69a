"""The sampled units: reading them, and choosing the scale of their outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...common.columns import coded_labels, refuse_rows, where, with_named_index
from ...common.errors import InputError, choose, note
from ...common.records import combined_codes, is_blank, note_blanks, outcomes, survey_weights
from ..formulas import Design, mentioned_columns
from .outcome_scale import OutcomeScale, ScaleChoice

LEAST_SPARE = 2  # records, beyond the cells and the coefficients, for the unit variance to have a posterior


@dataclass
class Sample:
    """`areas` are places in `area_labels`. A cell is an area, or where there are clusters one of those in an area."""

    table: pd.DataFrame
    column: str
    outcomes: Array
    design: Design
    weights: Array | None
    areas: Array
    area_labels: pd.Index
    clusters: Array | None  # their labels

    @classmethod
    def read(
        cls, table: pd.DataFrame, column: str, area: str, covariates: str, cluster: str | None, weights: str | None
    ) -> "Sample":
        table = with_named_index(table)
        needed = [area, *mentioned_columns(covariates, table), *([cluster] if cluster else [])]
        blanks = {name: is_blank(table, name) for name in needed} | {column: np.isnan(outcomes(table, column))}
        table = table[note_blanks(table, blanks, "records")]
        clusters = None
        if cluster:
            codes, found = coded_labels(table, cluster)
            clusters = found.to_numpy()[codes]
        given = survey_weights(table, weights) if weights else None
        values, design = outcomes(table, column), Design(covariates, table)
        if np.ptp(values) == 0:
            raise InputError(f"{where(table, column)}: every record has the same outcome, {values[0]:g}.")
        return cls(table, column, values, design, given, *coded_labels(table, area), clusters)

    @cached_property
    def cells(self) -> Array:
        return combined_codes([self.areas, *([] if self.clusters is None else [self.clusters])])

    @property
    def binary(self) -> bool:
        return bool(np.isin(self.outcomes, (0, 1)).all())

    @property
    def weighting(self) -> Array:
        return np.ones(len(self.outcomes)) if self.weights is None else self.weights

    @cached_property
    def choice(self) -> ScaleChoice:
        return ScaleChoice(self.outcomes, self.design.values, self.areas)

    def scale(self, transform: str | None, shift: float | str) -> OutcomeScale:
        choose(transform or "none", ["none", "log", "box-cox"], "transform for records")
        if isinstance(shift, str) and (shift, transform) != ("estimated", "log"):
            raise InputError(f"shift is a number, or with transform=log 'estimated'. It is '{shift}'.")
        if transform in (None, "none"):
            if shift:
                raise InputError("shift needs transform=log or transform=box-cox.")
            if self.binary:
                note(f"{where(self.table, self.column)}: the outcome is yes or no, so the model is logistic.")
            return OutcomeScale(binary=self.binary)
        if self.binary:
            raise InputError(f"{where(self.table, self.column)}: a yes-or-no outcome is logistic, with no transform.")
        try:
            scale = self.choice.best_shift() if isinstance(shift, str) else self._with_shift(transform, float(shift))
        except np.linalg.LinAlgError:
            raise InputError(f"{where(self.table, self.column)}: the covariates predict it exactly.") from None
        if transform == "box-cox" or isinstance(shift, str):
            note(f"Restricted likelihood chose the scale {scale.words('outcome')}, which is then taken as known.")
        return scale

    def _with_shift(self, transform: str | None, shift: float) -> OutcomeScale:
        reason = (
            f"transform={transform} needs outcomes above {-shift:zg}. Give --set shift=X with X above "
            f"{-self.outcomes.min():zg}, or transform=log with shift=estimated, or fit with no transform."
        )
        refuse_rows(self.table, self.column, ~(self.outcomes + shift > 0), reason)
        return OutcomeScale(0.0, shift) if transform == "log" else self.choice.best_power(shift)
