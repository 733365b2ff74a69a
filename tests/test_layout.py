"""Imports run one way. Deferred imports and those for type checking count too."""

import ast
import graphlib
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import composae as ca
from composae.fitting.model_files import BUILT_IN

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"models": "composae.models", "estimators": "composae.estimators", "workflow": "composae"}
# Each may import from those before it. The graph shares the factory's layer: `to_pymc` is a method of its models.
LAYERS = [
    ("models.common",),
    ("models.structures",),
    ("models.factory", "models.graph", "models.examples"),
    ("estimators",),
    ("keywords", "tables"),
    ("results", "surveys"),
    ("saving", "plots"),
    ("report",),
    ("fitting",),
    ("studies",),
    ("cli", "__main__"),
]
MODEL_FILES = {f"composae.models.{name.replace('-', '_')}" for name in BUILT_IN}
MODULES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(".__init__"): path
    for folder, package in PACKAGES.items()
    for path in (ROOT / folder).rglob("*.py")
}


def imported(module, text):
    package = module if MODULES[module].name == "__init__.py" else module.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found |= {own if (own := f"{base}.{alias.name}") in MODULES else base for alias in node.names}
    return found & set(MODULES)


IMPORTS = {module: imported(module, path.read_text("utf-8")) for module, path in MODULES.items()}


def layer(module):
    if module == "composae":
        return len(LAYERS)
    (found,) = (k for k, names in enumerate(LAYERS) for name in names if f"{module}.".startswith(f"composae.{name}."))
    return found


def test_a_deferred_import_is_seen():
    text = "def later():\n    from ..report import page\n"
    assert imported("composae.results.results", text) == {"composae.report.page"}


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_no_import_runs_against_the_layers():
    pairs = [(module, other) for module in IMPORTS.keys() - MODEL_FILES for other in IMPORTS[module]]
    assert [pair for pair in pairs if layer(pair[1]) > layer(pair[0])] == []


def test_the_top_of_models_holds_only_model_files():
    files = {f"composae.models.{path.stem}" for path in (ROOT / "models").iterdir() if path.is_file()}
    assert files - {"composae.models.__init__"} == MODEL_FILES


@pytest.mark.parametrize("module", sorted(MODEL_FILES))
def test_a_model_file_uses_only_public_names(module):
    nodes = list(ast.walk(ast.parse(MODULES[module].read_text("utf-8"))))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "ca"}
    assert "\nimport composae as ca\n" in MODULES[module].read_text("utf-8")
    assert IMPORTS[module] == {"composae"} and used <= set(ca.__all__)


def test_no_module_reaches_into_another_objects_private_parts():
    reaching = [
        f"{module}: {ast.unparse(node)}"
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_"
        if ast.unparse(node.value) not in ("self", "cls", "os")
    ]
    assert reaching == []


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {module for module, path in MODULES.items() if path.name == "__init__.py"}
