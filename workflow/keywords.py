"""Declare a set of keywords once, as a dataclass, and offer it in several functions and commands."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


def grouped(function: Callable[..., Result]) -> Callable[..., Result]:
    """Replace each parameter whose type is a dataclass by that class's fields, as keywords.

    The signature shows them to `help`, to notebooks and to Typer.
    """
    signature = inspect.signature(function)
    groups: dict[str, Any] = {
        name: own.annotation for name, own in signature.parameters.items() if is_dataclass(own.annotation)
    }
    parameters: list[inspect.Parameter] = []
    for name, own in signature.parameters.items():
        parameters += inspect.signature(groups[name]).parameters.values() if name in groups else [own]
    # Only a function with *args takes anything by position, and then only what comes before it.
    positional = next((k + 1 for k, own in enumerate(parameters) if own.kind == own.VAR_POSITIONAL), 0)
    parameters[positional:] = [own.replace(kind=own.KEYWORD_ONLY) for own in parameters[positional:]]

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Result:
        built = {}
        for name, group in groups.items():
            built[name] = group(**{own.name: given.pop(own.name) for own in fields(group) if own.name in given})
        return function(*args, **given, **built)

    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {own.name: own.annotation for own in parameters}
    return call
