"""The manual's examples, the notebooks, and installation."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import composae as ca

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name)
def test_the_examples_run(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


def test_links_resolve_and_the_reference_lists_every_public_name():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in ca.__all__ if f"`{name}`" not in reference] == []


def test_the_api_page_has_every_public_name_and_each_says_what_it_does():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"::: composae\.(\w+)", page)) == sorted(ca.__all__)
    assert [name for name in ca.plots.__all__ if not re.search(rf"\b{name}[,\]]", page)] == []
    described = [getattr(ca, name) for name in ca.__all__]
    for owner, members in re.findall(r"composae\.(\w+)\n.*members: \[(.*)\]", page):
        described += [getattr(getattr(ca, owner), name) for name in members.split(", ")]
    assert [own for own in described if (own.__doc__ or "See ").startswith("See ")] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebook_runs_and_shows_plots(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    stored = nbformat.read(path, 4)
    assert not re.search(r"\.py:\d+: ", path.read_text("utf-8"))  # a warning with a path of whoever ran it
    for notebook in (stored, nbclient.execute(nbformat.read(path, 4), timeout=900)):
        assert any(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )


@pytest.mark.slow
def test_a_wheel_is_complete(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "site", source], check=True
    )
    shutil.rmtree(source)
    script = (
        "import composae as ca; assert 'site' in ca.__file__ and 'editable' not in ca.__file__; "
        "ca.fit('census-eps', ca.example('eps')).save('out')"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, check=True)
    assert "Can this be trusted?" in Path("out/report.html").read_text("utf-8")
