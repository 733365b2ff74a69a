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
    assert re.findall(r'<section id="(\w+)"', page) == [
        "answer",
        "trust",
        "estimates",
        "unit",
        "charts",
        "checks",
        "sampler",
        "model",
    ]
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
        "text periods": lambda: ca.fit(
            "welfare", simulate.welfare(4, 5).assign(year=lambda own: own["year"].map("{}Q1".format))
        ),
        "patients": lambda: ca.fit("unit-level", ca.example("survey").eval("outcome = 1 * (outcome < 9000)")),
        "exact": lambda: ca.fit("fay-herriot", AREAS.assign(se=0)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", unusual_fits())
def test_unusual_fits_have_a_report(opened, name):
    fit = unusual_fits()[name]()
    page = opened(fit)[0].locator("body").inner_text()
    assert ("has not converged" in page) != fit.converged
    assert not re.search(r"\b(nan|NaN|undefined|null)\b", page)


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
            "request",
            lambda request: request.url.startswith(("data:", "blob:", path.as_uri())) or trouble.append(request.url),
        )

        def show(fit, tables=None):
            path.write_text(fit.report(tables), encoding="utf-8")
            page.goto(path.as_uri())
            return page, page.locator("#estimates .live").first, path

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


@pytest.mark.slow
def test_the_map_opens_a_domain_and_the_table_downloads(opened):
    shapes, areas = ca.example("map"), ca.example("areas").assign(area=lambda own: [*HOSTILE, *own["area"][5:]])
    for feature, label in zip(shapes["features"], areas["area"], strict=True):
        feature["properties"] = {"name": label, "<img src=x>": "</script>"}
    fit = ca.fit("fay-herriot", areas, map=shapes, thresholds=[20], title=HOSTILE[1], units=HOSTILE[0])
    page, table, _ = opened(fit)
    expected = fit.estimates.set_index("area")
    assert page.locator("#maps .map").count() == 4 and page.locator("h1").inner_text() == HOSTILE[1]
    shape = page.locator("#maps .map").nth(1).locator("path").nth(1)
    shape.hover()
    label, value = page.locator("#tip").inner_text().split("\n")
    assert (label, float(value)) == (HOSTILE[1], pytest.approx(expected["mean"][label], abs=0.05))
    shape.click()
    view = page.locator("#unit .view").inner_text()
    rank = fit.ranks().set_index("area")["expected_rank"][label]
    assert view.startswith(label) and f"is {expected['mean'][label]:.1f} (90%" in view and "Why this number" in view
    assert abs(int(re.search(r"expected rank is (\d+)", view)[1]) - rank) < 0.6
    table.get_by_role("button", name="A07").click()
    assert page.locator("#unit h3").inner_text() == "A07"
    with page.expect_download() as download:
        table.get_by_role("button", name="Download CSV").click()
    saved = ca.read_table(download.value.path()).set_index("area")
    assert '"\'=1+1"' in download.value.path().read_text("utf-8") and page.evaluate("window.ran") is None
    np.testing.assert_allclose(saved["mean"], expected["mean"][saved.index], atol=0.05)
    assert len(saved) == 60


@pytest.mark.slow
def test_the_page_fits_both_widths_and_prints_every_row(opened, welfare_fit):
    page, table, _ = opened(welfare_fit, {"penalties": welfare_fit.penalties([6, 8], [0, 0.1, 0.2], "benefits")})
    assert set(column(table, 2)) == {"2025"} and page.locator("#unit svg circle").count() > 14
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(
        "[...document.querySelectorAll('.scroll')].every(box => box.scrollWidth <= box.clientWidth + 1)"
    )
    assert page.locator("#answer").bounding_box()["height"] < 780
    page.emulate_media(media="print")
    table.locator("tbody tr").nth(159).wait_for()
    assert table.locator("thead button").count() == 0
