"""The checks of a model of records, from the tables that were made when it was fitted."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd
from scipy.special import ndtri

from ...models.common.errors import listing
from ..model_checks import OUTLIER_RATE
from ..posterior import Posterior
from . import published, variances
from .finding import Finding
from .misfit import ALARM_RATE
from .rules import Checks

# A large sample makes any departure significant, so each must also be large enough to matter.
_LEAST_GAIN, _LEAST_GAIN_EACH = 6.0, 0.02  # in log likelihood: in all, and for each record
_LEAST_GAP = 0.05  # of a covariate's sd
_LEAST_CORRELATION = 0.05
_LEAST_DISAGREEMENT = 0.01  # of the direct average
_LEAST_BEND = 0.1  # a group's mean residual, in sds


class RecordChecks(Checks):
    """`tables` has areas, by_prediction, quantiles, agreement, covariates, weights and scales; and if kept, records."""

    def __init__(self, fit: Posterior) -> None:
        assert fit.model.records is not None
        self._fit, self._model = fit, fit.model
        self.tables, self._count = fit.model.records.checks, fit.model.records.count
        self.predictive = self.moran = pd.DataFrame()

    @property
    def left_out(self) -> list[str]:
        return ["leave-one-out residuals", "rank-models", "the explanation", "audit plans", "Cressie's estimator"]

    @property
    def holds_out(self) -> bool:
        return False

    def complete(self) -> None:
        """Add what needs the model's rows of y, which a saved fit may lack."""
        fit, usual = self._fit, Checks(self._fit)
        rules = (variances.missed_mode, variances.jitter, variances.at_the_bound, variances.near_zero)
        found = [*variances.sensitivity(usual), *(finding for rule in rules for finding in rule(fit))]
        self.tables["sensitivity"] = usual.sensitivity
        self.tables["findings"] = pd.DataFrame(map(vars, found), columns=["title", "text", "advice"], dtype=object)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        return self.tables["sensitivity"]

    @cached_property
    def findings(self) -> list[Finding]:
        rules = (self._scale, self._agreement, self._covariates, self._weights, self._bend, self._areas)
        stored = (Finding(*row) for row in self.tables["findings"].itertuples(index=False))
        own = [finding for rule in rules for finding in rule()]
        return [*own, *published.unstable(self._fit), *published.overstretched(self._fit), *stored]

    def _beyond_chance(self, name: str, size: str, least: float, rate: float = ALARM_RATE) -> pd.DataFrame:
        """The rows whose z is significant, and whose `size` is above the `least` that matters."""
        table = self.tables[name]
        scores = table.get("z", table[size]).astype(float).abs()
        return table[(scores > -ndtri(rate / 2 / max(scores.count(), 1))) & (table[size].astype(float).abs() > least)]

    def _scale(self) -> Iterator[Finding]:
        for best in self.tables["scales"].nlargest(1, "gain").itertuples():
            if best.gain > max(_LEAST_GAIN, _LEAST_GAIN_EACH * self._count):
                text = (
                    f"The records fit another scale far better, by {best.gain:,.0f} in log likelihood. Indicators "
                    "depend "
                    "on the shape of the outcomes, so on the wrong scale they can be worse than the direct estimates."
                )
                yield Finding("The transform does not suit the data", text, f"Fit again with {best.scale}.")

    def _agreement(self) -> Iterator[Finding]:
        rows = self._beyond_chance("agreement", "relative_gap", _LEAST_DISAGREEMENT)
        if len(rows):
            each = (f"{row.indicator} is {row.model:.4g} against {row.direct:.4g}" for row in rows.itertuples())
            text = f"On average over the sampled areas, {listing(each, quote=False, separator='; ')} directly."
            advice = "Check the transform, and that the covariates mean the same in both tables."
            yield Finding("The model and the direct estimates disagree", text, advice)

    def _covariates(self) -> Iterator[Finding]:
        if len(rows := self._beyond_chance("covariates", "gap_in_sds", _LEAST_GAP)):
            each = (f"{row.covariate} ({row.sample:.4g} against {row.population:.4g})" for row in rows.itertuples())
            text = f"The sample's mean is far from the population's for {listing(each, quote=False, separator='; ')}."
            advice = (
                "If the tables differ in units, definitions or date, the estimates are biased: mend or drop the "
                "covariate. If the design favours some units, give the weights with --col weight=COLUMN."
            )
            yield Finding("Sample and population differ", text, advice)

    def _weights(self) -> Iterator[Finding]:
        for row in self._beyond_chance("weights", "correlation", _LEAST_CORRELATION).itertuples():
            text = (
                f"Among the {row.among}, the residuals have a correlation of {row.correlation:.2f} with the weights. "
                "The model takes the design to be ignorable, so its estimates may be biased."
            )
            advice = "Add what the design used as covariates, or use composae direct and the model fay-herriot."
            yield Finding("The weights look informative", text, advice)

    def _bend(self) -> Iterator[Finding]:
        if len(rows := self._beyond_chance("by_prediction", "residual", _LEAST_BEND)):
            text = (
                f"In {len(rows)} tenth(s) of the records, ordered by their prediction, the residuals average up to "
                f"{rows['residual'].abs().max():.2f} standard deviations from zero."
            )
            yield Finding("The regression bends", text, "Try another transform, or a covariate's log or square.")

    def _areas(self) -> Iterator[Finding]:
        if len(rows := self._beyond_chance("areas", "residual", 0, OUTLIER_RATE)):
            each = (f"{row.label} (residual {row.residual:+.1f} sd)" for row in rows.itertuples())
            named = listing(each, 6, quote=False, separator="; ")
            text = f"These areas are far from what their covariates predict: {named}."
            yield Finding("Outlying areas", text, "Check their records. If they are right, try --set tails=4.")
