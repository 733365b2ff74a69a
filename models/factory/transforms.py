"""Scales on which a model may be normal, with delta-method variances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, choose


@dataclass(frozen=True)
class Transform:
    """`whole` is the value of a proportion of one: 1, or 100 for percentages."""

    kind: str = "none"
    whole: float = 1.0

    @classmethod
    def named(cls, kind: str | None, percent: bool) -> "Transform":
        kind = kind or "none"
        choose(kind, ["none", "log", "logit", "arcsine"], "transform")
        if percent and kind not in ("logit", "arcsine"):
            raise InputError("percent=true applies only to transform=logit and transform=arcsine.")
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
            return values <= 0, "the log transform needs values above 0."
        hint = " If these are percentages, add --set percent=true." if self.whole == 1 else ""
        reason = f"the {self.kind} transform needs values strictly between 0 and {self.whole:g}.{hint}"
        return (values <= 0) | (values >= self.whole), reason

    def forward(self, values: Array) -> Array:
        p = values / self.whole
        if self.kind == "logit":
            return np.log(p / (1 - p))
        if self.kind == "arcsine":
            return np.arcsin(np.sqrt(p))
        return np.log(values) if self else values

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
        return xp.exp(values) if self else values
