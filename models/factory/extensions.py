"""What an analyst adds to the PyMC model. Only NUTS can sample it, and a saved fit keeps its name alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..common.errors import InputError


@dataclass
class Extension:
    """A function that adds likelihoods, constraints or variables to the PyMC model."""

    name: str
    function: Callable[[Any], object] | None = field(default=None, init=False, repr=False, compare=False)
    built: Any = field(default=None, init=False, repr=False, compare=False)  # or a `pm.Model`, already extended

    @classmethod
    def of(cls, function: Any) -> "Extension":
        if not callable(function):
            raise InputError(f"`extend` is a function that takes the PyMC model, not a {type(function).__name__}.")
        extension = cls(getattr(function, "__name__", "extend"))
        extension.function = function
        return extension

    def apply(self, built: Any) -> None:
        if self.function is None:
            raise InputError("A saved fit holds no code, so its extension cannot be made again. Build the model anew.")
        before = len(built.named_vars)
        self.function(built)
        if len(built.named_vars) == before:
            raise InputError(f"The function {self.name} added nothing to the model. Give each addition a name.")
