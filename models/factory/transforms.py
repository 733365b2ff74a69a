"""Scales on which a model may be normal, with delta-method variances. Links are the same functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, choose


@dataclass(frozen=True)
class Transform:
    """`whole` is what a proportion or a rate of one is reported as: 100 for percentages, 1000 for rates per 1000."""

    kind: str = "none"
    whole: float = 1.0

    @classmethod
    def named(cls, kind: str | None, percent: bool) -> "Transform":
        kind = kind or "none"
        choose(kind, ["none", "log", "logit", "arcsine"], "transform")
        if percent and kind not in ("logit", "arcsine"):
            raise InputError("percent=true applies only to transform=logit, transform=arcsine and link=logit.")
        return cls(kind, 100.0 if percent else 1.0)

    def __bool__(self) -> bool:
        return self.kind != "none"

    @property
    def range(self) -> tuple[float, float]:
        """Of the values on the original scale."""
        return {"none": (-np.inf, np.inf), "log": (0.0, np.inf)}.get(self.kind, (0.0, self.whole))

    def outside(self, values: Array) -> tuple[Array, str]:
        """Which values the transform or its derivative cannot take, and why."""
        if not self:
            return np.zeros(len(values), dtype=bool), ""
        if self.kind == "log":
            return values <= 0, "the log transform needs values above 0. A link takes zeros: use --set link=log."
        if self.whole == 1 and (values > 1).any():
            hint = " If these are percentages, add --set percent=true."
        else:
            hint = f" A link takes 0 and {self.whole:g}: use --set link=logit, or for counts the model proportions."
        reason = f"the {self.kind} transform needs values strictly between 0 and {self.whole:g}.{hint}"
        return (values <= 0) | (values >= self.whole), reason

    def forward(self, values: Array) -> Array:
        p = values / self.whole
        if self.kind == "logit":
            return np.log(p / (1 - p))
        if self.kind == "arcsine":
            return np.arcsin(np.sqrt(p))
        return np.log(p) if self else values

    def slope(self, values: Array) -> Array:
        """The derivative of `forward`."""
        p = values / self.whole
        if self.kind == "logit":
            return 1 / (self.whole * p * (1 - p))
        if self.kind == "arcsine":
            return 1 / (2 * self.whole * np.sqrt(np.maximum(p * (1 - p), 1e-12)))
        return 1 / values if self else np.ones_like(values)

    def back(self, values: Any, xp: Any = np) -> Any:
        if self.kind == "logit":
            return self.whole / (1 + xp.exp(-values))
        if self.kind == "arcsine":
            return self.whole * xp.sin(xp.clip(values, 0, np.pi / 2)) ** 2
        return self.whole * xp.exp(values) if self else values

    def growth(self, values: Array) -> Array | float:
        """For a link, the derivative of `back` where it gives these values."""
        if self.kind == "logit":
            return values * (1 - values / self.whole)
        return values if self else 1.0
