"""The report's sentences that depend on the numbers."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..models.factory.model import Model
from ..models.factory.records.assembly import CLUSTER, UNIT
from ..results.layout import plural, unit_noun
from ..results.results import Results
from ..results.views import View

_HEADINGS = {
    "direct_se": "direct SE",
    "sd": "SD",
    "se": "SE",
    "r_hat": "R-hat",
    "morans_i": "Moran's I",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "residual": "residual (SDs)",
    "p_greater": "chance greater",
    "expected_cost": "expected penalty",
    "cost_sd": "SD of penalty",
    "from_other_domains": "from the rest",
    "gap_in_sds": "gap (SDs)",
    "mse": "MSE",
    "mse_kind": "kind of MSE",
    "added_mse": "added MSE",
    "posterior_mse": "posterior MSE",
    "sd_now": "SD now",
    "sd_after": "SD after",
    "largest_shift_in_sds": "largest shift (SDs)",
    "in_domain": "where",
    "typical_sd_ratio": "typical SD ratio",
}
_PREFIXES = {"p_": "chance ", "weight_": "weight on own ", "from_": "from own ", "mcse_": "Monte Carlo error of "}
_MAGNITUDES = {"trillion": 1e12, "billion": 1e9, "million": 1e6}


def heading(name: str) -> str:
    prefix = next((own for own in _PREFIXES if name.startswith(own)), "")
    words = (_PREFIXES.get(prefix, "") + name.removeprefix(prefix)).replace("_", " ")
    return _HEADINGS.get(name, words if name.islower() else name)


def amount(value: float) -> str:
    """To three digits, as it would be said."""
    rounded = float(f"{value:.3g}")
    word = next((word for word, size in _MAGNITUDES.items() if abs(rounded) >= size), "")
    return f"{rounded / _MAGNITUDES.get(word, 1):z,g} {word}".strip()


def chance(p: float) -> str:
    return "over 99%" if p > 0.99 else "under 1%" if p < 0.01 else f"{p:.0%}"


def in_prose(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def title(view: View) -> str:
    by = f"{view.quantity if view.quantity != 'estimate' else 'estimates'} by {unit_noun(view.model)}"
    return view.fit.reporting.title or by[0].upper() + by[1:]


def extent(view: View) -> str:
    """As in '53 states, 2017 to 2024, with a forecast for 2025'."""
    count, noun = view.table["unit"].nunique(), unit_noun(view.model)
    words = f"{count:,} {plural(noun) if count > 1 else noun}"
    if view.latest is None:
        return words
    ahead = view.periods[view.periods.index(view.latest) + 1 :]
    return f"{words}, {view.periods[0]} to {view.latest}" + (
        f", with a forecast for {in_prose(ahead)}" if ahead else ""
    )


def out_of_range(views: Iterable[View]) -> list[str]:
    """A sentence for each target that has intervals with impossible values in them."""
    found = []
    for view in views:
        rows, (low, high) = view.table[view.impossible], view.limits
        sides = {f"below {low:g}": (rows["lower"] < low).any(), f"above {high:g}": (rows["upper"] > high).any()}
        forecasts = len(rows) and rows["predicted"].all()
        among = f"{view.table['predicted'].sum():,} predictions" if forecasts else f"{len(view.table):,} estimates"
        if len(rows):
            found.append(
                f"For {len(rows):,} of {among} of the {view.quantity}, the interval reaches "
                f"{' or '.join(words for words, own in sides.items() if own)}, where no measurement lies."
            )
    return found


def worked_example(fit: Results, parts: pd.DataFrame) -> str:
    """The sum behind one estimate, for a domain with all its measurements and a value well away from zero."""
    sources = [name for name in fit.model.sources if f"weight_{name}" in parts]
    row = int(
        parts[[f"value_{name}" for name in sources]]
        .notna()
        .sum(axis=1)
        .add(parts["mean"].abs().rank(pct=True).sub(0.75).abs().mul(-0.5))
        .argmax()
    )
    own = parts.iloc[row]
    terms = [
        f"{own[f'weight_{s}']:.3g} × {own[f'value_{s}']:.4g} (its own {s})"
        for s in sources
        if pd.notna(own[f"value_{s}"])
    ]
    total = " + ".join([*terms, f"{own['from_other_domains']:.3g} (from the rest)"]).replace("+ -", "− ")
    return f"{fit.model.target(None).labels[row]}: {own['mean']:.4g} = {total}"


def _true(name: str, model: Model, scale: str = "") -> str:
    """A component, on the scale where its effects add up."""
    if model.records is not None:
        return f"the area's level of {name}"
    link = model.targets[name].link
    return f"{link.kind if link else scale}(true {name})" if link or scale else f"true {name}"


def _combination(measures: dict[str, float], model: Model) -> str:
    terms = [
        f"{'−' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} × '}{_true(name, model)}"
        for name, c in measures.items()
    ]
    return " ".join(terms).removeprefix("+ ") or "A X"


def equations(model: Model) -> dict[str, Any]:
    scale = model.transform.kind if model.transform else ""
    sources, likelihoods = [], {own.source: own for own in model.system.likelihoods}
    for name, info in model.sources.items():
        measured = (
            f"a weighted aggregate of ({_combination(info.measures, model)})"
            if info.aggregated and info.measures
            else _combination(info.measures, model)
        )
        own = model.observations[model.observations["source"] == name]
        error = " + sampling error" if own["se"].any() else ", exactly"
        if model.records is not None and name == model.records.source:
            terms = ["covariates", _combination(info.measures, model)]
            terms += [f"{group.name} effect" for group in model.system.groups if group.name in (CLUSTER, UNIT)]
            outcome = model.records.scale.words(model.headers.get(name, name))
            sources.append((f"a record's {outcome} = {' + '.join(terms)}", model.records.count))
        elif name in likelihoods and not scale:
            sources.append((likelihoods[name].words(measured), len(own)))
        elif scale:
            estimated = ", whose variance is estimated" * (name in likelihoods)
            sources.append((f"{scale}(measured {name}) = {scale}({measured}){error}{estimated}", len(own)))
        else:
            sources.append((f"measured {name} = {measured}{error}", len(own)))
    effects = [group for group in model.system.groups if group.components != ("all",)]
    of_units = (CLUSTER, UNIT) if model.records else ()
    sums = [
        f"{_true(part, model, scale)} = "
        + " + ".join(
            ["fixed effects"] * any(name.startswith(f"{part}: ") for name in model.coefficients) * (not model.records)
            + [f"{group.name} effect" for group in effects if part in group.components and group.name not in of_units]
        )
        for part in model.components
    ]
    return {"sources": sources, "sums": sums, "effects": effects}
