"""A fit's checks, with every rule applied."""

from functools import cached_property

from ..model_checks import CheckTables
from . import misfit, published, variances
from .finding import Finding


class Checks(CheckTables):
    """The checks' tables and their findings. Each is computed when first asked for."""

    @cached_property
    def findings(self) -> list[Finding]:
        """The warnings, the gravest kinds first."""
        fit = self._fit
        held_out = [*misfit.outliers(fit, self), *misfit.shape(fit, self)] if self.holds_out else []
        return [
            *variances.missed_mode(fit),
            *variances.jitter(fit),
            *held_out,
            *misfit.predictive(fit, self),
            *misfit.spatial(self),
            *misfit.totals(fit),
            *published.unstable(fit),
            *published.overstretched(fit),
            *variances.sensitivity(self),
            *variances.at_the_bound(fit),
            *variances.near_zero(fit),
        ]
