import os
import re
import shutil

import numpy as np
import pytest
from cases import AREAS, WARDS

import composae as ca
from composae.models.examples import simulate

HOSTILE = ["<b>bold</b>", "</script><script>window.ran=1</script>", "$x_{$", "Zürich", "=1+1"]


@pytest.fixture(scope="module")
def hostile_fit():
    return ca.fit("ward-severity", WARDS.assign(ward=[*HOSTILE, *WARDS["ward"][5:]]), thresholds=[3])


def test_the_report_has_its_sections_and_keeps_labels_as_text(hostile_fit):
    page = hostile_fit.report()
    assert re.findall(r'<section id="(\w+)"', page) == ["trust", "estimates", "checks", "sampler", "model"]
    for html in (page, hostile_fit._repr_html_()):
        assert "<b>bold" not in html and "window.ran=1</script>" not in html and "&lt;b&gt;bold" in html
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "measured reported = true severity + true bias + sampling error" in page


def unusual_fits():
    groups = [ca.MatrixGroup("mean", flat=1), ca.MatrixGroup("effect", np.eye(8))]
    A = np.hstack([np.ones((8, 1)), np.eye(8)])
    return {
        "matrices": lambda: ca.fit(
            ca.HierarchicalNormal.from_matrices(AREAS["estimate"][:8], A, np.ones(8), groups, A)
        ),
        "fixed tau, one chain": lambda: ca.fit("fay-herriot", AREAS[:4], prior=ca.FixedTau(2), chains=1, draws=30),
        "exact": lambda: ca.fit("fay-herriot", AREAS.assign(se=0)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", unusual_fits())
def test_unusual_fits_have_a_report(name):
    fit = unusual_fits()[name]()
    page = fit.report()
    assert ("has not converged" in page) != fit.converged
    assert not re.search(r">nan<|\bnan%", page)


@pytest.fixture
def opened(tmp_path):
    """Open a fit's report in Chromium, and afterwards check that it raised no error and made no request."""
    from playwright.sync_api import sync_playwright

    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed")
    path, trouble = tmp_path / "report.html", []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on(
            "request", lambda request: request.url.startswith(("data:", path.as_uri())) or trouble.append(request.url)
        )

        def show(fit):
            path.write_text(fit.report(), encoding="utf-8")
            page.goto(path.as_uri())
            return page, page.locator(".live").first, path

        yield show
    assert not trouble


def column(table, number):
    return table.locator(f"tbody td:nth-child({number})").all_inner_texts()


@pytest.mark.slow
def test_the_table_sorts_and_filters_in_a_browser(opened, hostile_fit):
    page, table, _ = opened(hostile_fit)
    expected = hostile_fit.estimates.query("target == 'severity'").sort_values("mean")["mean"]
    for wanted in (expected[:20], expected[::-1][:20]):
        table.get_by_role("button", name="mean").click()
        assert [float(text) for text in column(table, 4)] == pytest.approx(wanted.tolist(), abs=0.005)
    table.get_by_role("button", name="Next").click()
    assert table.locator(".count").inner_text() == "Rows 21 to 40 of 50"
    for typed, found in (("zurich", ["Zürich"]), ("<b>", [HOSTILE[0]]), ("script", [HOSTILE[1]]), ("nothing", [])):
        table.locator("input").fill(typed)
        assert column(table, 1) == found
    assert page.evaluate("window.ran") is None


@pytest.mark.slow
def test_a_report_of_30000_domains_is_small_and_usable(opened):
    _, table, path = opened(ca.fit("ward-severity", simulate.wards(30_000), thresholds=[3], draws=100))
    assert path.stat().st_size < 10_000_000
    table.locator("input").fill("W30000")
    assert column(table, 1) == ["W30000"]
