"""Periods in each form lie the right number of steps apart, or are refused."""

import numpy as np
import pandas as pd
import pytest

import composae as ca
from composae.models.common.periods import read_periods

# The labels, the steps between them, and the name of a step.
FORMS = [
    ("201819|201920|202122", [1, 2], "year"),
    ("199899|199900|200001", [1, 1], "year"),
    ("200910|201011|201112", [1, 1], "year"),
    ("1819|1920|2122", [1, 2], "year"),
    ("20182019|20192020", [1], "year"),
    ("2018/19|2019/20|2021/22", [1, 2], "year"),
    ("FY 2018–19|FY 2019–20", [1], "year"),
    ("SY2018-2019|SY2020-2021", [2], "year"),
    ("FY19|FY20|FY22", [1, 2], "year"),
    ("2019|2020 (disrupted)|2021*|2022p", [1, 1, 1], "year"),
    ("2022Q3|2022-Q4|2023 Q2", [1, 2], "quarter"),
    ("Q4 2022|Q1 2023", [1], "quarter"),
    ("20223|20224|20231", [1, 1], "quarter"),
    ("2021/22 Q4|2022/23 Q1", [1], "quarter"),
    ("2022H2|2023H1", [1], "half-year"),
    ("202211|202212|202301", [1, 1], "month"),
    ("2022-11|2022-12|2023-02", [1, 2], "month"),
    ("2022M12|2023M01", [1], "month"),
    ("Dec 2022|January 2023|Sept 2023", [1, 8], "month"),
    ("Dec-22|Jan-23", [1], "month"),
    ("Mar 2020|Mar 2021", [1], "year"),
    ("2020-W52|2020-W53|2021-W01", [1, 1], "week"),
    ("2022-03-31|2022-06-30|2022-12-31", [1, 2], "quarter"),
    ("2020-07-01 00:00:00|2021-07-01 00:00:00", [1], "year"),
    ("20220131|20220228", [1], "month"),
    ("2022-01-03|2022-01-10|2022-01-24", [1, 2], "week"),
    ("31/12/2021|31/01/2022", [1], "month"),
    ("12/30/2021|1/2/2022", [3], "day"),
    ("1 March 2021|March 1, 2022", [1], "year"),
    ("1974-78|1979-83", [5], "year"),
    ("2016 - 18|2017 - 19", [1], "year"),
    ("2016/17 - 18/19|2017/18 - 19/20", [1], "year"),
]


@pytest.mark.parametrize(("labels", "gaps", "step"), FORMS)
def test_steps(labels, gaps, step):
    found = read_periods(labels.split("|"))
    assert (np.diff(list(found.times.values())).tolist(), found.step) == (gaps, step)
    assert found.overlap == labels.startswith("2016")


@pytest.mark.parametrize("labels", ["2018|2019|2021", "1|2|5", "2020.25|2020.5|2021", "1920|2021", "20001|20007|20009"])
def test_plain_numbers_stay(labels):
    assert read_periods(labels.split("|")) is None


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("201011|201112", "financial years or as months"),
        ("01/04/2020|01/07/2020", "day first or as dates with the month first"),
        ("2022.3|2022.4|2023.1", "decimal years"),
        ("2018/19|2019/20|2021", "'2021' cannot be read as financial years"),
        ("2022Q4|2022Q5", "'2022Q5' cannot"),
        ("201819|201920|202150", "cannot be read"),
        ("2020Q1|2020 Q1", "same period"),
        ("spring|autumn", "cannot be read as a period"),
    ],
)
def test_what_is_unclear_is_refused(labels, message):
    with pytest.raises(ca.InputError, match=message):
        read_periods(labels.split("|"))


def test_a_forecast_keeps_its_form_and_periods_keep_their_order():
    rates = ca.example("welfare")
    months = dict(zip(range(2018, 2026), pd.date_range("2022-09", periods=8, freq="MS").strftime("%b %Y"), strict=True))
    plain = ca.fit("welfare", rates, options={"rho": 0.7, "forecast": 2025}, draws=20)
    fit = ca.fit("welfare", rates.replace({"year": months}), options={"rho": 0.7, "forecast": "Apr 2023"}, draws=20)
    assert fit.estimates["year"].tolist() == plain.estimates["year"].map(months).tolist()
    assert "One step is a month" in fit.notes[0]
    ours, theirs = (own.empirical_bayes().estimates["estimate"] for own in (fit, plain))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_overlapping_ranges_get_a_warning():
    rates = ca.example("welfare").assign(year=lambda own: own["year"].map(lambda year: f"{year - 4}-{year}"))
    with pytest.warns(ca.DataNote, match="overlap.*errors are correlated"):
        ca.build("welfare", rates)
