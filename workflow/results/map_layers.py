"""What each panel of a map shows, and on what scale of colours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..estimators.from_draws.penalties import number_name
from .views import View

# Each runs evenly in lightness, so it reads in grey and with any colour vision.
_VALUES, _UNCERTAINTY, _CHANCE = "viridis_r", "Purples", "Oranges"
_RAW_TAILS = [0.02, 0.98]  # of the raw figures; wilder ones take the end colours, and do not wash out the rest
_MOST_THRESHOLDS = 3


@dataclass
class Layer:
    title: str
    values: pd.Series  # by unit
    limits: tuple[float, float]
    colours: str
    chance: bool = False

    @property
    def beyond(self) -> tuple[bool, bool]:
        """Whether any value lies below the limits, and above them."""
        return bool((self.values < self.limits[0]).any()), bool((self.values > self.limits[1]).any())


def map_layers(view: View, period: str | None) -> list[Layer]:
    """The raw and the modelled values on one scale, the uncertainty, and the chance of passing each threshold.

    A forecast has no raw values, so it follows those of the last period with data.
    """
    rows = view.at(period).set_index("unit")
    forecast = period != view.latest and rows["direct"].isna().all()
    measured = view.at(view.latest).set_index("unit") if forecast else rows
    when, then = (f", {own}" if own else "" for own in (period, view.latest if forecast else period))
    values = {view.raw.capitalize() + then: measured["direct"]} if measured["direct"].notna().any() else {}
    values |= {f"Model estimate{then}": measured["mean"]} | ({f"Forecast{when}": rows["mean"]} if forecast else {})
    limits = _span([*measured["direct"].quantile(_RAW_TAILS), *measured["mean"], *rows["mean"]])
    layers = [Layer(title, own, limits, _VALUES) for title, own in values.items()]
    widths, level = rows["upper"] - rows["lower"], view.fit.reporting.level
    layers.append(Layer(f"Width of the {level:.0%} interval{when}", widths, _span([0, widths.max()]), _UNCERTAINTY))
    for name in map(number_name, view.fit.reporting.thresholds[:_MOST_THRESHOLDS]):
        layers.append(Layer(f"Chance above {name}{when}", rows[f"p_above_{name}"], (0, 1), _CHANCE, chance=True))
    return layers


def _span(values: list[float]) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    return low, high if high > low else low + 1
