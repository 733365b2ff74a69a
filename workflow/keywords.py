"""Declare a set of keywords once, as a dataclass, and offer it in several functions and commands."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


def grouped(function: Callable[..., Result]) -> Callable[..., Result]:
    """Replace each parameter whose type is a dataclass by that class's fields, as keywords.

    The signature shows them to `help`, to notebooks and to Typer. A field that two classes have goes to both.
    """
    signature = inspect.signature(function)
    groups: dict[str, Any] = {
        name: own.annotation for name, own in signature.parameters.items() if is_dataclass(own.annotation)
    }
    parameters: list[inspect.Parameter] = []
    for name, own in signature.parameters.items():
        parameters += inspect.signature(groups[name]).parameters.values() if name in groups else [own]
    parameters = list({own.name: own for own in parameters}.values())
    # Only a function with *args takes anything by position, and then only what comes before it.
    positional = next((k + 1 for k, own in enumerate(parameters) if own.kind == own.VAR_POSITIONAL), 0)
    parameters[positional:] = [own.replace(kind=own.KEYWORD_ONLY) for own in parameters[positional:]]

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Result:
        taken = {
            name: {own.name: given[own.name] for own in fields(group) if own.name in given}
            for name, group in groups.items()
        }
        rest = {key: value for key, value in given.items() if not any(key in own for own in taken.values())}
        return function(*args, **rest, **{name: groups[name](**own) for name, own in taken.items()})

    del call.__wrapped__  # or documentation tools would show the signature with the classes in it
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {own.name: own.annotation for own in parameters}
    return call
