"""The options that turn a fit into further tables."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import pandas as pd

from ..fitting.fitted import Fit
from ..models.common.errors import InputError, choose, note
from ..results.draws import Benchmark
from ..results.estimates import stack
from ..results.other_estimators import ESTIMATORS, estimate_all
from ..tables.reader import read_table
from .options import number_list, option

_estimators, _decisions = (functools.partial(option, panel) for panel in ("Estimators", "Decisions"))
_NEEDS = {
    "sizes": ["estimator"],
    "benchmark_weights": ["benchmark"],
    "benchmark_totals": ["benchmark"],
    "benchmark_spread": ["benchmark"],
    "exposure": ["penalty_rates", "audit_budget"],
    "audit_budget": ["audit_sizes"],
    "audit_sizes": ["audit_budget"],
    "audit_source": ["audit_budget"],
}


@dataclass
class Decisions:
    target: Annotated[
        str | None, _estimators("The target of these options, aggregates and the report; by default the first.")
    ] = None
    estimator: Annotated[
        list[str] | None, _estimators(f"Repeatable: all, {', '.join(ESTIMATORS)}.", metavar="NAME")
    ] = None
    sizes: Annotated[
        str | None, _estimators("Sample sizes, for the composites' form for proportions.", metavar="COLUMN")
    ] = None
    empirical_bayes: Annotated[
        str | None, _estimators("Empirical Bayes with its MSE, by reml or ml.", metavar="METHOD")
    ] = None
    benchmark: Annotated[
        list[str] | None,
        _estimators("A known mean, or a table of groups and their 'value'. Repeatable.", metavar="X|TABLE"),
    ] = None
    benchmark_weights: Annotated[
        str | None, _estimators("The benchmarks' weights; by default --weights.", metavar="COLUMN")
    ] = None
    benchmark_totals: Annotated[
        bool, _estimators("The benchmarks are weighted sums, not means.", "--benchmark-totals")
    ] = False
    benchmark_spread: Annotated[bool, _estimators("Also keep the expected spread.", "--benchmark-spread")] = False
    ranks: Annotated[bool, _decisions("Expected ranks and rank intervals.", "--ranks")] = False
    top: Annotated[int | None, _decisions("Ranks, with the chance of being among the top K.", metavar="K")] = None
    pairs: Annotated[bool, _decisions("Compare all pairs of domains.", "--pairs")] = False
    against: Annotated[str | None, _decisions("Compare each domain with this one.", metavar="LABEL")] = None
    tiers: Annotated[bool, _decisions("The chance of each tier between the thresholds.", "--tiers")] = False
    penalty_rates: Annotated[
        str | None, _decisions("Each tier's share of the exposure, lowest first.", metavar="0,5%,10%")
    ] = None
    exposure: Annotated[
        str | None, _decisions("What is at stake in each domain, for penalties and audits.", metavar="COLUMN")
    ] = None
    explain: Annotated[bool, _decisions("Why this number: the parts of each estimate.", "--explain")] = False
    audit_budget: Annotated[int | None, _decisions("Plan where to audit this many further cases.", metavar="N")] = None
    audit_sizes: Annotated[str | None, _decisions("The audits' present sample sizes.", metavar="COLUMN")] = None
    audit_source: Annotated[str | None, _decisions("The source to audit; by default the last.", metavar="NAME")] = None

    def __post_init__(self) -> None:
        for name, needed in _NEEDS.items():
            if self._given(name) and not any(map(self._given, needed)):
                flags = [f"--{own.replace('_', '-')}" for own in (name, *needed)]
                raise InputError(f"{flags[0]} needs {' or '.join(flags[1:])}.")
        if self.pairs and self.against is not None:
            raise InputError("Give --pairs or --against, not both.")
        for name in self.estimator or ():
            choose(name, ["all", *ESTIMATORS], "estimator")
        if self.empirical_bayes is not None:
            choose(self.empirical_bayes.lower(), ["reml", "ml"], "method")
        self._rates = None if self.penalty_rates is None else number_list(self.penalty_rates, "--penalty-rates")
        self._known = [_number_or_table(text) for text in self.benchmark or ()]

    def _given(self, name: str) -> bool:
        return getattr(self, name) is not None and getattr(self, name) is not False

    def __call__(self, fit: Fit) -> dict[str, pd.DataFrame]:
        target = fit.model.target(self.target).name
        found: dict[str, pd.DataFrame] = {}
        if self.estimator:
            values = estimate_all(fit, [] if "all" in self.estimator else self.estimator, target, self.sizes)
            draws = fit.draws(target)
            found |= {"estimators": draws.domains.frame(values), "spread": draws.spread(**values)}
        if self.empirical_bayes:
            result = fit.empirical_bayes(self.empirical_bayes, target=target)
            found |= {"empirical_bayes": result.estimates, "empirical_bayes_components": result.components}
            found |= {"empirical_bayes_coefficients": result.coefficients} if len(result.coefficients) else {}
        if self._known:
            weights = self.benchmark_weights or fit.reporting.weights
            benchmarks = [Benchmark(known, weights=weights, total=self.benchmark_totals) for known in self._known]
            found["benchmarked"] = fit.benchmark(*benchmarks, spread=self.benchmark_spread, target=target)
        if self.ranks or self.top is not None:
            found["ranks"] = fit.ranks(1 if self.top is None else self.top, target=target)
        if self.pairs or self.against is not None:
            found["pairs"] = fit.pairs(self.against, target=target)
        if self.explain:
            found["explanation"] = fit.explain(target=target)
        if self.audit_budget is not None:
            plan = fit.plan_audit(
                self.audit_budget, self.audit_sizes, source=self.audit_source, exposure=self.exposure, target=target
            )
            found |= {"audit_plan": plan.cases, "audit_gain": plan.gain}
        found = {
            name: table if name.startswith("empirical_bayes_") else stack([(target, table)])
            for name, table in found.items()
        }
        return found | (self._penalties(fit, target) if self.tiers or self._rates else {})

    def _penalties(self, fit: Fit, target: str) -> dict[str, pd.DataFrame]:
        if not fit.reporting.thresholds:
            raise InputError("Penalty tiers need their boundaries: give --threshold for each.")
        measured = [] if self.target else [name for name, own in fit.model.targets.items() if own.noise is not None]
        targets, thresholds, rates = [target, *measured], sorted(fit.reporting.thresholds), self._rates
        exposure = self.exposure if rates else None
        found = {"penalties": stack([(own, fit.penalties(thresholds, rates, exposure, target=own)) for own in targets])}
        if rates:
            note("Penalties follow the schedule alone, and leave out any rules of timing or delay in the law.")
        if rates and exposure:
            totals = [(own, fit.penalty_totals(thresholds, rates, exposure, target=own)) for own in targets]
            found["penalty_totals"] = stack(totals)
        return found


def _number_or_table(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return read_table(text)
