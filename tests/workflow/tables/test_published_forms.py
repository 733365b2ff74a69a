"""One table, written in each form that agencies use, gives one model."""

import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import composae as ca
from composae.models.examples import simulate
from composae.tables import files

Z90, Z95 = 1.6448536269514722, 1.959963984540054


def drawn(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(6, 14)
    names = [f"{word} {k}" for k, word in enumerate(rng.choice(["Doña", "St. Mary's", "Lake, East", "Ward"], count))]
    numbers = {"estimate": rng.normal(5, 6, count), "se": rng.uniform(1, 2, count), "x": rng.normal(40, 9, count)}
    table = pd.DataFrame({"area": names, **numbers}).round(3)
    table.loc[rng.integers(count), ["estimate", "se"]] = np.nan
    return table


def text(table, top="", under="", bottom="", **keywords):
    head, _, body = table.to_csv(index=False, **keywords).partition("\n")
    return {"t.csv": f"{top}{head}\n{under}{body}{bottom}"}


def spelled(table, form):
    return table.assign(estimate=[form(k, own) if own == own else "" for k, own in enumerate(table["estimate"])])


def workbook(table):
    def write(path):
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["Made in 2024", "By the agency"]}).to_excel(book, sheet_name="Cover", index=False)
            table.to_excel(book, sheet_name="Table 1", index=False)

    return {"t.xlsx": write}


def old_workbook(table):
    book = xlwt.Workbook()
    sheet, percent = book.add_sheet("Data"), xlwt.easyxf(num_format_str="0.0%")
    for i, row in enumerate([table.columns, *table.to_numpy()]):
        for k, cell in ((k, cell) for k, cell in enumerate(row) if cell == cell):
            sheet.write(i, k, *((cell / 100, percent) if i and k == 3 else (cell,)))
    return {"t.xls": book.save}


def zipped(table):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("Column-Metadata.csv", "name,label\nx,an index\n")
            archive.writestr("tables/Data.csv", text(table)["t.csv"])

    return {"t.zip": write}


def long(table):
    others = table.assign(estimate="see note", sex="Male")
    return text(pd.concat([others, table.assign(sex="Female")])), {"where": "sex=Female"}


def renamed(table, role, name, values):
    return text(table.drop(columns="se").assign(**{name: values})), {"columns": {role: name}}


def limits(table, z, names):
    ends = dict(zip(names, (table["estimate"] - z * table["se"], table["estimate"] + z * table["se"]), strict=True))
    return text(table.drop(columns="se").assign(**ends)), {"columns": dict(zip(("lower", "upper"), names, strict=True))}


GROUPS = "Place,Poverty,,Income,Unused,\n"
FORMS = {
    **{
        f"missing as {mark}": lambda t, mark=mark: text(t, na_rep=mark)
        for mark in ("Suppressed", "<10", "*", "[c]", ":", "x")
    },
    "own mark": lambda t: (text(t, na_rep="tbc"), {"missing": "TBC"}),
    "code": lambda t: (text(t, na_rep="-999.0"), {"missing": [-999]}),
    "flags": lambda t: text(spelled(t, lambda k, own: f"{own}{['', '**', ' u', 'E', ' (Unreliable)', '†'][k % 6]}")),
    "brackets": lambda t: text(spelled(t, lambda k, own: f"({-own:.3f})" if own < 0 else own)),
    "errors in brackets": lambda t: text(t.assign(se=t["se"].map("({:.3f})".format, na_action="ignore"))),
    "descriptions": lambda t: text(t, under="Place,Poverty rate,Standard error,Income\n"),
    "units": lambda t: text(t, under=",%,%,$\n"),
    "column numbers": lambda t: text(t, under="(1),(2),(3),(4)\n"),
    "footers": lambda t: text(t, bottom='"---"\n"Dataset: Deaths, 2020"\nGenerated,2024-01-01\n(12 rows)\n'),
    "groups": lambda t: (
        text(t.assign(a=1, b=2).set_axis(["", "Rate", "SE", "x", "Rate", "SE"], axis=1), top=GROUPS),
        {"columns": {"area": "Place", "estimate": "Poverty Rate", "se": "Poverty SE"}},
    ),
    "repeated names": lambda t: text(t.assign(a=1, b=2).set_axis([*t.columns, "Lower", "Lower"], axis=1)),
    "a bad total": lambda t: (text(t, bottom="All,see table 2,n.k.,40\n"), {"drop_rows": "All"}),
    "a parent's name": lambda t: (text(t.assign(c="Land"), bottom="Land,1,1,1,Land\n"), {"drop_rows": "Land"}),
    "long": long,
    "margins": lambda t: renamed(t, "moe", "Margin of error (95%)", Z95 * t["se"]),
    "census margins": lambda t: renamed(t, "moe", "S1701_C03_001M", Z90 * t["se"]),
    "variances": lambda t: renamed(t, "var", "Sampling variance", t["se"] ** 2),
    "relative errors": lambda t: renamed(t, "cv", "RSE, %", 100 * t["se"] / t["estimate"].abs()),
    "limits": lambda t: limits(t, Z95, ["LCL", "UCL"]),
    "limits at 90%": lambda t: limits(t, Z90, ["Lower 90% CI", "Upper 90% CI"]),
    "joined": lambda t: (
        text(t[["area", "estimate"]]) | {"u.csv": t.iloc[::-1].to_csv(index=False)},
        {"join": "u.csv"},
    ),
    "stacked": lambda t: {"t.csv": text(t[:3])["t.csv"], "t2.csv": text(t[3:].rename(columns={"se": "SE*"}))["t.csv"]},
    "rows of JSON": lambda t: {
        "t.json": json.dumps(
            [list(t), *t.astype(object).map(str, na_action="ignore").where(t.notna(), None).to_numpy().tolist()]
        )
    },
    **{
        f"JSON {how}": lambda t, how=how: {"t.txt": t.to_json(orient=how)}
        for how in ("records", "columns", "split", "table")
    },
    "JSON lines": lambda t: {"t.jsonl": t.to_json(orient="records", lines=True)},
    "gzip": lambda t: {"t.csv.gz": lambda path: path.write_bytes(gzip.compress(text(t)["t.csv"].encode()))},
    "zip": zipped,
    "notes sheet": workbook,
    "xls": old_workbook,
    "spss": lambda t: {"t.sav": lambda path: pyreadstat.write_sav(t, path)},
    "stata": lambda t: {"t.dta": lambda path: t.astype({"se": "float32"}).to_stata(path, version=118)},
}


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(contents, model="fay-herriot", **keywords):
        for name, content in contents.items():
            content(tmp_path / name) if callable(content) else (tmp_path / name).write_text(content, encoding="utf-8")
        return ca.build(model, *(name for name in contents if name.startswith("t")), **keywords)

    return call


def assert_same(model, clean):
    pd.testing.assert_frame_equal(model.observations, clean.observations)
    np.testing.assert_allclose(model.system.flat.outputs.toarray(), clean.system.flat.outputs.toarray())


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_model(build, form):
    for seed in range(4):
        table, options = drawn(seed), {"covariates": "x"}
        contents, keywords = found if isinstance(found := FORMS[form](table), tuple) else (found, {})
        assert_same(build(contents, options=options, **keywords), ca.build("fay-herriot", table, options=options))


RATES = ca.example("welfare")[["state", "year", "reported", "reported_se"]]
WIDE = RATES.pivot(index="state", columns="year")
YEARLY = {
    "files": lambda: {
        f"t{year}.csv": own.drop(columns="year").to_csv(index=False) for year, own in RATES.groupby("year")
    },
    "titles": lambda: {
        f"t{k}.csv": f"Rates in fiscal year {year} 1,,\n{own.drop(columns='year').to_csv(index=False)}"
        for k, (year, own) in enumerate(RATES.groupby("year"))
    },
    "suffixes": lambda: {"t.csv": WIDE.set_axis([f"{name}_{year}" for name, year in WIDE], axis=1).to_csv()},
    "two rows": lambda: {
        "t.csv": "state,"
        + "".join(f"{year},," for year in range(2018, 2025))[:-1]
        + "\n"
        + WIDE.swaplevel(axis=1).sort_index(axis=1).droplevel(0, axis=1).rename_axis(None).to_csv()
    },
    "bare years": lambda: (
        {"t.csv": WIDE["reported"].to_csv(), "u.csv": WIDE["reported_se"][[2018]].set_axis(["SE"], axis=1).to_csv()},
        {"join": "u.csv", "columns": {"reported": "value", "reported_se": "SE"}},
    ),
}


@pytest.mark.parametrize("form", YEARLY)
def test_each_layout_of_years_gives_the_same_model(build, form):
    contents, keywords = found if isinstance(found := YEARLY[form](), tuple) else (found, {})
    options = {"forecast": 2025}
    assert_same(build(contents, "welfare", options=options, **keywords), ca.build("welfare", RATES, options=options))


def test_a_stacked_file_that_lacks_a_needed_column_is_named(build):
    contents = YEARLY["files"]()
    contents["t2020.csv"] = contents["t2020.csv"].replace("reported,", "rate,", 1)
    with pytest.raises(ca.InputError, match="t2020.csv has no column 'reported'"):
        build(contents, "welfare")


TABLE = drawn(0).dropna()


@pytest.mark.parametrize(
    ("found", "message"),
    [
        (renamed(TABLE, "se", "Margin of Error", 2.0), "holds margins of error.*--col 'moe=Margin of Error'"),
        (renamed(TABLE, "se", "error", "±0.4"), "holds margins of error"),
        (renamed(TABLE, "moe", "Std. Error", 2.0), "holds standard errors"),
        (renamed(TABLE, "se", "Variance", 2.0), "--col var=Variance"),
        (renamed(TABLE, "se", "RSE", 2.0), "--col cv=RSE"),
        (
            (renamed(TABLE, "moe", "MOE 95%", 2.0)[0], {"columns": {"moe": "MOE 95%"}, "moe_level": 0.9}),
            "header says 95%",
        ),
        (limits(TABLE, -1, ["a", "b"]), "do not hold the estimate"),
        *(
            ((text(TABLE.replace(TABLE["x"].iloc[2], code)), {}), f"row 4: {code} looks like a code.*--missing={code}")
            for code in (-99, -9999, 9999, -888)
        ),
        ((text(TABLE.replace(TABLE["se"].iloc[2], 3e-16)), {}), "row 4: .*within rounding"),
        (
            (text(TABLE.assign(x=["high", "low"] * 4 + [1.5, 2.5, "high", "low"][: len(TABLE) - 8])), {}),
            "'high', 'low' is not a finite number.*--missing=high",
        ),
        ((text(spelled(TABLE, lambda k, own: own if k else "3.2k")), {}), "'3.2k' is not a finite"),
        ((text(spelled(TABLE, lambda k, own: own if k else "(1)")), {}), r"'\(1\)' is not a finite"),
        ((text(spelled(TABLE, lambda k, own: own if k else ">95")), {}), "'>95' is not a finite"),
        ((long(TABLE)[0], {}), "duplicate key.*--where"),
        ((long(TABLE)[0], {"where": {"sex": "Femal"}}), "Did you mean 'Female'"),
        ((text(TABLE.set_axis(["Name", "Rate", "MOE", "x"], axis=1)), {}), "--col area=Name --col estimate=Rate"),
        (({"t.json": '[["area"], ["a"'}, {}), "cannot be read as JSON"),
        (({"t.sav": "nonsense"}, {}), "cannot be read as a SPSS file"),
    ],
)
def test_what_would_be_misread_is_refused_with_the_way_on(build, found, message):
    with pytest.raises(ca.InputError, match=message):
        build(found[0], options={"covariates": "x"}, **found[1])


def test_a_number_like_a_code_stands_among_its_kind_or_when_vouched_for(build):
    values = np.resize([-99, -80.5, 999, 640, 15, -9], len(TABLE))
    assert set(build(text(TABLE.assign(estimate=values))).observations["value"]) == set(values)
    assert (
        build(text(TABLE.assign(estimate=[-999, *range(len(TABLE) - 1)])), missing="none").observations["value"].min()
        == -999
    )


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_census_codes_in_single_precision(build, kind):
    table = TABLE.assign(x=np.float32([-666666666, *TABLE["x"][1:]]))
    with pytest.raises(ca.InputError, match="'x', row 1: every domain needs its covariates"):
        build({f"t.{kind}": table.to_parquet if kind == "parquet" else table.to_stata}, options={"covariates": "x"})


@pytest.mark.parametrize("mark", ["*****", -555555555])
def test_a_controlled_estimate_is_exact(build, mark):
    fit = ca.fit(build(text(TABLE.drop(columns="se").assign(moe=[mark, *[3.0] * (len(TABLE) - 1)]))), draws=50)
    row = fit.estimates.set_index("area").loc[TABLE["area"].iloc[0]]
    assert row["mean"] == pytest.approx(TABLE["estimate"].iloc[0]) and row["sd"] < 1e-9 < fit.estimates["sd"].median()


@pytest.mark.parametrize(("transform", "whole"), [("log", 1), ("logit", 1), ("logit", 100)])
def test_limits_are_taken_on_the_scale_where_they_are_symmetric(transform, whole):
    centre, se = np.linspace(-2.5, 1.5, 8), np.linspace(0.3, 0.6, 8)
    back = np.exp if transform == "log" else lambda x: whole / (1 + np.exp(-x))
    table = pd.DataFrame(
        {"area": range(8), "estimate": back(centre), "lower": back(centre - Z95 * se), "upper": back(centre + Z95 * se)}
    )
    model = ca.build("fay-herriot", table, options={"transform": transform, "percent": whole == 100})
    np.testing.assert_allclose(model.system.covariance.diagonal(), se**2)


def test_a_key_of_several_columns_comes_back_as_those_columns(build):
    table = TABLE.assign(
        state=np.resize(["01", "A, B"], len(TABLE)), county=[f"{k // 2:03d}" for k in range(len(TABLE))]
    )
    fit = ca.fit(build(text(table.drop(columns="area")), columns={"area": "state,county"}), draws=20)
    both = fit.summarize(join=table[["county", "state"]].assign(w=2.0), weights="w").estimates.merge(
        table, on=["state", "county"]
    )
    assert len(both) == len(table) and (both["direct"] == both["estimate"]).all()


@pytest.mark.parametrize(
    "name", ["pct.urban", "per cap", "Income ($)", "2019", "class", "a-b", "open('ran', 'w')", "it's"]
)
def test_any_column_name_serves_in_a_formula_and_is_not_run(build, tmp_path, name):
    model = build(text(TABLE.rename(columns={"x": name})), options={"covariates": f"{name} + log(`{name}`)"})
    np.testing.assert_allclose(
        model.system.flat.observed.toarray()[:, 2], np.log(model.system.flat.observed.toarray()[:, 1])
    )
    assert model.coefficients[1] == f"value: {name}" and not (tmp_path / "ran").exists()


def test_a_column_is_categorical_only_inside_c():
    table = TABLE.assign(k=np.resize([1.5, 2.5], len(TABLE)))
    assert ca.build("fay-herriot", table, options={"covariates": "C(k) + k:x"}).coefficients[1:] == [
        "value: C(k)[T.2.5]",
        "value: k:x",
    ]


def test_a_named_index_is_a_column_wherever_the_frame_came_from():
    indexed = ca.read_table(TABLE).set_index("area")
    assert_same(ca.build("fay-herriot", indexed), ca.build("fay-herriot", TABLE))
    effects = [ca.Fixed(), ca.Effect("area", ca.Independent("area"))]
    assert_same(
        ca.HierarchicalNormal(indexed, "value", effects, [ca.Source(indexed, "estimate", "value")], keys="area"),
        ca.build("fay-herriot", TABLE),
    )


def test_labelled_values_and_periods_of_stata(tmp_path):
    table = pd.DataFrame(
        {"size": [1, 2, 6, 99], "kind": [1, 2, 1, 2], "q": pd.date_range("2022-07", periods=4, freq="QS")}
    )
    labels = {"size": {6: "6 or more", 99: "Refused"}, "kind": {1: "rural", 2: "urban"}}
    table.assign(y=pd.date_range("2020", periods=4, freq="YS")).to_stata(
        tmp_path / "t.dta", write_index=False, value_labels=labels, convert_dates={"q": "tq", "y": "ty"}
    )
    found = ca.read_table(tmp_path / "t.dta")
    assert found.iloc[2].tolist() == [6, "rural", "2023Q1", 2022] and np.isnan(found["size"].iloc[3])


def test_what_a_workbook_hides(build, tmp_path):
    TABLE.assign(se=[f"=D{k + 2}/20" for k in range(len(TABLE))]).to_excel(
        tmp_path / "f.xlsx", index=False, engine="xlsxwriter"
    )
    with pytest.raises(ca.InputError, match="'se'.*never calculated"):
        ca.build("fay-herriot", tmp_path / "f.xlsx")
    TABLE.to_excel(tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active.row_dimensions[3].hidden, book.active["C2"].number_format = True, "0.0_%"
    book.active.merge_cells("C4:C5")
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(ca.DataNote, match="hidden row 3|merged over rows 4 to 5") as caught:
        found = ca.read_table(tmp_path / "t.xlsx")
    assert len(caught) == 2 and found["se"].tolist()[:4] == TABLE["se"].iloc[[0, 1, 2, 2]].tolist()


def test_the_size_limit_is_on_what_an_archive_unpacks_to(tmp_path, monkeypatch):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"area,x\n" + b"a,1\n" * 5000))
    monkeypatch.setattr(files, "MOST_BYTES", 2000)
    with pytest.raises(ca.InputError, match="unpacks to more than"):
        ca.read_table(tmp_path / "t.gz")


@pytest.mark.parametrize(
    "parent",
    [
        {"code": "37000", "se": 0.5},
        {"code": "37", "se": 0.9},
        {"se": 0.42},
        {"people": 78},
        {"area": "Statewide"},
        {"area": "Oz"},
    ],
    ids=str,
)
def test_a_parent_among_its_children_gets_a_note(parent, recwarn):
    children = pd.DataFrame(
        {
            "code": [f"37{k:03d}" for k in range(1, 24, 2)],
            "area": list("abcdefghijkl"),
            "se": np.linspace(1, 2, 12),
            "people": range(1, 13),
            "state": "Oz",
        }
    )
    ca.read_table(children)
    assert not recwarn
    row = {"code": "37099", "area": "Zed", "se": 1.5, "people": 5, "state": "Oz"} | parent
    with pytest.warns(ca.DataNote, match=f"row 4: '{row['area']}' looks like a total"):
        ca.read_table(pd.concat([children[:4], pd.DataFrame([row]), children[4:]], ignore_index=True))


def test_neighbours_as_a_matrix_or_in_a_wider_table(tmp_path):
    areas, pairs = ca.example("areas"), ca.example("area_neighbours")
    matrix = pd.crosstab(pairs["area"], pairs["neighbour"]).reindex(
        index=areas["area"], columns=areas["area"], fill_value=0
    )
    matrix.to_csv(tmp_path / "matrix.csv")
    wide = (
        pairs.add(" County")
        .add_suffix(" name")
        .join(pairs)
        .assign(length=np.arange(len(pairs)) / 7)
        .iloc[:, [0, 2, 1, 3, 4]]
    )
    both = matrix + matrix.T
    expected = ca.build("fay-herriot", areas, options={"neighbours": pairs}).graph[1]
    for graph in (
        tmp_path / "matrix.csv",
        matrix,
        both.div(both.sum(axis=1), axis=0),
        wide,
        both.stack().rename_axis(["a", "b"]).reset_index(),
    ):
        assert (ca.build("fay-herriot", areas, options={"neighbours": graph}).graph[1] != expected).nnz == 0
    with pytest.raises(ca.InputError, match="holds 0 and 1"):
        ca.Neighbours(3.5 * matrix)


def test_a_plain_sequence_of_codes_or_a_list_of_neighbours_has_no_total(recwarn):
    ca.read_table(simulate.wards(400))
    ca.example("area_neighbours")
    ca.example("poststrata")
    assert not recwarn
