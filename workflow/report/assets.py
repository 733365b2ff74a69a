"""The templates, and pictures in the form that they take."""

import base64
from functools import cache
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

_DOTS_PER_INCH = 110


@cache
def templates() -> jinja2.Environment:
    folder = resources.files("composae.report") / "templates"
    loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    environment.filters["thousands"] = "{:,}".format
    return environment


def picture(figure: Any) -> Markup:
    from ..plots.style import png

    return Markup("data:image/png;base64," + base64.b64encode(png(figure, _DOTS_PER_INCH)).decode())
