"""The report's sentences that depend on the numbers."""

from typing import Any

import numpy as np
import pandas as pd

from ..models.factory.model import Model
from ..results.results import Results

_HEADINGS = {
    "direct_se": "direct SE",
    "sd": "SD",
    "r_hat": "R-hat",
    "morans_i": "Moran's I",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
}
_PREFIXES = {
    "p_above_": "chance above ",
    "weight_": "weight on own ",
    "from_other_": "from other ",
    "from_": "from own ",
    "mcse_": "Monte Carlo error of ",
}


def heading(name: str) -> str:
    for prefix, words in _PREFIXES.items():
        if name.startswith(prefix):
            return words + name.removeprefix(prefix)
    own = name in (
        "spread_ratio",
        "expected_squared_error",
        "error_ratio",
        "prior_favours",
        "largest_shift_in_sds",
        "in_domain",
        "typical_sd_ratio",
    )
    return _HEADINGS.get(name, name.replace("_", " ") if own else name)


def gain(rows: pd.DataFrame, raw: str) -> str:
    ratio = (rows["sd"] / rows["direct_se"].where(rows["direct_se"] > 0)).median()
    if raw != "direct estimate" or np.isnan(ratio):
        return ""
    if ratio > 0.97:
        return (
            "The model estimates are about as precise as the direct ones: the domains have little to lend one another."
        )
    return (
        f"For the typical domain the model's uncertainty is {1 - ratio:.0%} smaller than the direct estimate's, "
        f"as if its sample were {ratio**-2:.1f} times as large."
    )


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
    total = " + ".join([*terms, f"{own['from_other_domains']:.3g} (from other domains)"]).replace("+ -", "− ")
    return f"{fit.model.target(None).labels[row]}: {own['mean']:.4g} = {total}"


def _true(name: str, model: Model, scale: str = "") -> str:
    """A component, on the scale where its effects add up."""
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
        if name in likelihoods and not scale:
            sources.append((likelihoods[name].words(measured), len(own)))
        elif scale:
            estimated = ", whose variance is estimated" * (name in likelihoods)
            sources.append((f"{scale}(measured {name}) = {scale}({measured}){error}{estimated}", len(own)))
        else:
            sources.append((f"measured {name} = {measured}{error}", len(own)))
    effects = [group for group in model.system.groups if group.components != ("all",)]
    sums = [
        f"{_true(part, model, scale)} = "
        + " + ".join(
            ["fixed effects"] * any(name.startswith(f"{part}: ") for name in model.coefficients)
            + [f"{group.name} effect" for group in effects if part in group.components]
        )
        for part in model.components
    ]
    return {"sources": sources, "sums": sums, "effects": effects}
