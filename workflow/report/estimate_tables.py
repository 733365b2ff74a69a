"""The report's long tables, which can be sorted, filtered and downloaded, and which feed the view of one unit."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ..models.common.errors import InputError
from ..models.factory.likelihoods.counts import CountLikelihood
from ..results.asked import FAMILIES, Asked
from ..results.results import Results
from ..results.views import View
from ..tables.formatting import for_reading
from .cells import Budget, Cells

_BYTES = 7_500_000  # with the charts and a map of 3,000 areas, the page stays under 10 MB
_MOST_RANKED = 10_000  # domains; ranking more, unasked, would take longer than the rest of the report


class LongTables:
    """Each has a `file` to be downloaded as, its `target`, and the places of its columns for unit and period."""

    def __init__(self, views: list[View], asked: Asked) -> None:
        self._asked, self._budget, (lead, *_) = asked, Budget(_BYTES), views
        fit, name = lead.fit, lead.target.name
        self.estimates = {own.target.name: self._live("estimates", _estimates(own), own.target.name) for own in views}
        self.asked = {kind: self._each_target(kind) for family in FAMILIES for kind in family}
        known = {"explanation", *self.asked}
        self.others = [self._live(kind, frame) for kind, frame in asked.tables.items() if kind not in known]
        self.measurements = self._live("measurements", _measurements(fit), name)
        self.parts, self.explanation, self.ranks = None, None, None
        with suppress(InputError):
            given = asked.tables.get("explanation", pd.DataFrame())
            made = "target" in given and (given["target"] == name).all()
            self.parts = given.drop(columns="target") if made else fit.explain(target=name)
            repeated = [c for c in self.parts if c.startswith("value_") or c == "scale"]
            self.explanation = self._live("explanation", self.parts.drop(columns=repeated), name)
        if 1 < lead.target.size <= _MOST_RANKED and all(own["target"] != name for own in self.asked["ranks"]):
            self.ranks = self._live("ranks", fit.ranks(target=name).iloc[:, :-2], name)

    def _each_target(self, kind: str) -> list[Cells]:
        if (frame := self._asked.tables.get(kind)) is None:
            return []
        if kind.startswith("penalt"):
            frame = _amounts_first(frame)
        if "target" not in frame or kind == "penalty_totals":
            return [self._live(kind, frame)]
        parts = frame.groupby("target", sort=False)
        return [self._live(kind, own.drop(columns="target").dropna(axis=1, how="all"), name) for name, own in parts]

    def _live(self, kind: str, frame: pd.DataFrame, target: str = "") -> Cells:
        names, asked = list(frame.columns), self._asked
        by_unit = all(name in names for name in asked.unit_columns)
        return self._budget.table(frame, same_units=kind == "estimates") | {
            "kind": kind,
            "target": target,
            "file": "_".join(filter(None, (kind, target))),
            "earlier": kind in asked.earlier,
            "unit": [names.index(name) for name in asked.unit_columns if by_unit],
            "period": names.index(asked.period_column) if asked.period_column in names else None,
        }


def _amounts_first(frame: pd.DataFrame) -> pd.DataFrame:
    """On a narrow screen, only the first columns show."""
    amounts = [name for name in ("expected_cost", "lower", "upper", "cost_sd") if name in frame]
    details = [name for name in frame if name.startswith("p_") or name in ("expected_rate", "exposure", "level")]
    keys = [name for name in frame if name not in (*amounts, *details, "domains")]
    return frame[[*keys, *amounts, *details]]


def _estimates(view: View) -> pd.DataFrame:
    frame = for_reading(view.estimates, with_median=bool(view.model.scale(view.target))).drop(columns="predicted")
    if view.raw != "direct estimate" and view.table["direct"].notna().any():
        frame.insert(len(view.draws.domains.frame({}).columns), "uncorrected", view.table["direct"].to_numpy())
    predicted = np.where(view.table["predicted"], "predicted", "")
    remarks = [
        ", ".join(filter(None, own)) for own in zip(predicted, np.where(view.impossible, "⚠ range", ""), strict=True)
    ]
    return frame.assign(remark=remarks) if any(remarks) else frame


def _measurements(fit: Results) -> pd.DataFrame:
    """Each domain's own, as they were given."""
    model, columns = fit.model, {}
    if model.records is not None:
        shown = [name for name in ("sampled", "population") if name in model.domains]
        return fit.draws().domains.frame({name: model.domains[name].round().to_numpy("int64") for name in shown})
    sizes = {own.source: own for own in model.system.likelihoods if isinstance(own, CountLikelihood)}
    for source, own in model.observations.query("domain >= 0").groupby("source", sort=False):
        own, name = own.set_index("domain"), model.headers.get(source, source)
        if counts := sizes.get(source):
            size = "trials" if counts.binomial else "exposure"
            columns[name] = own["value"].round().astype("Int64")
            columns[f"{name}: {model.headers.get(size, size)}"] = pd.Series(counts.sizes, own.index)
        else:
            columns |= {name: own["value"], f"{name}: SE": own["se"]}
    found = pd.DataFrame(columns).sort_index()
    if found.empty:
        return found
    values = {name: found[name].array for name in found}
    return fit.draws().domains.frame(values, found.index)
