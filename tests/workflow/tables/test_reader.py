"""Every form of a table must give the clean file's values, or a message that names the cause."""

import fuzz_reader
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import composae as ca
from composae.models.common.columns import labels, numbers
from composae.tables import files, grids
from composae.tables.writer import write_table

ROWS = [
    ("01001", "1234.5", "0.5"),
    ("NA", "-2.25", "1.5"),
    ("Doña Ana", "3000", "0.25"),
    ("Zürich", "", ""),
    ("e", "4.125", "2"),
]
HEAD = "area,estimate,se\n"
CLEAN = HEAD + "".join(",".join(row) + "\n" for row in ROWS)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FRAME = (
    pd.DataFrame(ROWS, columns=["area", "estimate", "se"]).replace("", np.nan).astype({"estimate": float, "se": float})
)


def assert_clean(source, **options):
    model = ca.build("fay-herriot", ca.read_table(source, **options))
    assert model.domains["area"].tolist() == ["01001", "Doña Ana", "e", "NA", "Zürich"]
    assert model.observations["value"].tolist() == [1234.5, 3000, 4.125, -2.25]
    assert model.observations["se"].tolist() == [0.5, 0.25, 2, 1.5]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


FORMS = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "semicolons with thousands": SEMICOLONS.replace("1234,5", "1.234,5").replace("3000", "3.000"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "blank rows": "\n" + CLEAN.replace("\nNA", "\n\n,,\nNA") + ",,\n\n",
    "blank columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "titles": "Table 3: Poverty, by area\n,Fiscal year 2024,\n\n" + CLEAN,
    "notes": CLEAN + "\nSource: Bureau, 2024,\n1 Provisional figures only\n* see text,,\n",
    "repeated header": CLEAN.replace("Doña", HEAD + "Doña"),
    "header case and marks": CLEAN.replace(HEAD, " AREA ,Estimate  2,SE*\n"),
    "header footnotes": CLEAN.replace(HEAD, "Area¹,Estimate (1),se[a]\n"),
    "spaces": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'),
    "spaced thousands": CLEAN.replace("1234.5", "1\u202f234.5").replace("3000", "3 000"),
    "percent and plus-minus": HEAD + "".join(f"{a},{b and b + '%'},{c and '±' + c}\n" for a, b, c in ROWS),
    "unicode minus": CLEAN.replace("-", "−"),
    **{
        f"missing as {mark}": CLEAN.replace("Zürich,,", f"Zürich,{mark},{mark}")
        for mark in ("NA", ".", "(X)", "-", "-666666666")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_text_form_gives_the_clean_values(saved, form):
    assert_clean(saved(FORMS[form]))


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "xpt", "pandas", "polars", "indexed"])
def test_a_typed_form_gives_the_clean_values(tmp_path, kind):
    import polars
    import pyreadstat

    path = tmp_path / f"table.{kind}"
    writers = {
        "xlsx": lambda: FRAME.to_excel(path, index=False, startrow=2),
        "parquet": lambda: FRAME.to_parquet(path),
        "dta": lambda: FRAME.to_stata(path, write_index=False, version=118),
        "xpt": lambda: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    }
    frames = {"pandas": FRAME, "polars": polars.from_pandas(FRAME), "indexed": FRAME.set_index("area")}
    assert_clean(frames[kind] if kind in frames else writers[kind]() or path)


def test_a_zero_in_a_sas_file_is_zero(tmp_path):
    import pyreadstat

    pyreadstat.write_xport(FRAME.assign(se=0.0), tmp_path / "t.xpt", file_format_version=5)
    assert ca.read_table(tmp_path / "t.xpt")["se"].tolist() == [0] * 5


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    for row in (["area", "estimate", "moe"], [1001, 0.138, "±0.4"], [12086, 0.07, "±0.9"]):
        sheet.append(row)
    for row in (2, 3):
        sheet.cell(row, 1).number_format, sheet.cell(row, 2).number_format = "00000", "0.0%"
    book.save(path)
    assert ca.read_table(path, sheet="Data").to_numpy().tolist() == [["01001", 13.8, 0.4], ["12086", 7.0, 0.9]]
    with pytest.warns(ca.DataNote, match="read the sheet 'Data', and skipped 'Sheet'"):
        ca.read_table(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ca.InputError, match="'Sheet', 'Data', 'Data Copy'. Choose one with --sheet"):
        ca.read_table(path)
    with pytest.raises(ca.InputError, match="Did you mean 'Data'"):
        ca.read_table(path, sheet="data")
    sheet["B3"] = "=B2/2"
    book.save(path)
    with pytest.raises(ca.InputError, match="cell B3: the formula has no stored result"):
        ca.read_table(path, sheet="Data")


@pytest.mark.parametrize("year", ["{}.0", "FY{}", "FY {}"])
def test_years(saved, year):
    table = ca.example("welfare")
    path = saved(table.assign(year=table["year"].map(year.format)).to_csv(index=False))
    assert ca.build("welfare", path).domains["year"].tolist() == table["year"].tolist()


def test_labels_that_look_like_numbers_come_back_as_typed(saved):
    typed = ["1.1", "1.10", "1E5", "NA", "-", "+7"]
    path = saved("Area,estimate,se\n" + "".join(f"{label},{k},1\n" for k, label in enumerate(typed)))
    estimates = ca.fit("fay-herriot", path, draws=10).estimates
    assert dict(zip(estimates["Area"], estimates["direct"], strict=True)) == dict(zip(typed, range(6), strict=True))


def test_labels_that_only_look_the_same_are_caught(saved):
    for twin in ("Doña\xa0Ana", "Don\u0303a Ana"):
        with pytest.raises(ca.InputError, match="row 7: .*look alike"):
            ca.build("fay-herriot", saved(f"{CLEAN}{twin},1,1\n"))
    with pytest.warns(ca.DataNote, match="'e' and 'E' differ only in case"):
        ca.build("fay-herriot", saved(CLEAN + "E,1,1\n"))
    with pytest.raises(ca.InputError, match="--encoding"):
        ca.read_table(saved("area,estimate\n搬奎旦肺,1\n".encode("gbk")))


def test_a_failed_join_points_out_lost_zeros(ward_fit, saved):
    fit = ca.fit("fay-herriot", saved(CLEAN), draws=10)
    with pytest.raises(ca.InputError, match="Near matches: '01001' and '1001'"):
        fit.summarize(join=FRAME.replace("01001", "1001"))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("area;estimate;se\na;1.234;1\nb;2.345;1\nc;3.456;1\n", "row 2, 3, 4.*--decimal", {"decimal": "."}),
        ("area\testimate\tse\na\t1,234\t1\nb\t2,345\t1\nc\t3,456\t1\n", "--decimal", {"decimal": ","}),
        (
            "area,estimate,se\nŁódź,1.234,1\nb,2.345,1\nc,3.456,1\n".encode("cp1250"),
            "line 2.*--encoding",
            {"encoding": "cp1250"},
        ),
        (
            "area,estimate,se\nМосква,1.234,1\nb,2.345,1\nc,3.456,1\n".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
        ),
        ("K1,K2,K3\narea,estimate,se\na,1.234,1\nb,2.345,1\nc,3.456,1\n", "no column 'area'", {"header_row": 2}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(saved, content, message, options):
    with pytest.raises(ca.InputError, match=message):
        ca.build("fay-herriot", saved(content))
    assert sorted(ca.read_table(saved(content), **options)["estimate"]) == [1.234, 2.345, 3.456]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", "1,234.5"), "row 2: more cells than the header"),
        (CLEAN.replace("NA,", '"NA,'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("-2.25", "2%"), "no % sign"),
        (CLEAN.replace("-2.25", '"2,25"'), "decimal"),
        (CLEAN.replace("1.5", "-222222222"), "row 3: a value has no uncertainty"),
        (CLEAN.replace("\n", ",1\n").replace("se,1", "se,se"), "two columns named 'se'"),
        (HEAD, "no rows"),
        (b"", "no rows"),
        (bytes(range(256)), "not a text table"),
        (b"PK\x03\x04 cut short", "may be damaged"),
    ],
)
def test_a_broken_file_is_refused(saved, content, message):
    with pytest.raises(ca.InputError, match=message):
        ca.build("fay-herriot", saved(content))


def test_options_that_do_not_apply_and_limits(saved, monkeypatch):
    with pytest.raises(ca.InputError, match="--sheet does not apply"):
        ca.read_table(saved(CLEAN), sheet="Data")
    with pytest.raises(ca.InputError, match="No row has the label 'Zurich'.*Did you mean 'Zürich'"):
        ca.read_table(saved(CLEAN), drop_rows="Zurich")
    monkeypatch.setattr(grids, "MOST_ROWS", 3)
    with pytest.raises(ca.InputError, match="more than 3 rows"):
        ca.read_table(saved(CLEAN))
    monkeypatch.setattr(files, "MOST_BYTES", 10)
    with pytest.raises(ca.InputError, match="larger than"):
        ca.read_table(saved(CLEAN))


def test_totals_are_pointed_out_and_can_be_left_out(saved):
    path = saved(CLEAN + "United States,5,0.1\n")
    assert "--drop-row 'United States'" in ca.fit("fay-herriot", path, draws=10).notes[0]
    assert (
        ca.fit("fay-herriot", path, draws=10, drop_rows="united states").notes[0]
        == "table.csv: left out row 7 ('united states')."
    )
    with pytest.warns(ca.DataNote, match="'Everyone' looks like a total"):
        ca.read_table(saved("area,people\na,1\nb,5\nc,7\nd,11\nEveryone,24\n"))


def test_published_files(data):
    for name, total, alaska in (("snap_fy2022", "NATIONAL", 56.97), ("snap_fy2024", "UNITED STATES", 24.66)):
        with pytest.warns(ca.DataNote, match=f"'{total}' looks like a total"):
            ca.read_table(data / f"as_published/{name}.csv")
        table = ca.read_table(data / f"as_published/{name}.csv", drop_rows=total)
        official = pd.read_csv(data / "real/snap_error_rates.csv").query(f"year == {name[-4:]}")
        assert table.iloc[1].tolist()[::3] == ["ALASKA", alaska]
        assert sorted(table.iloc[:, 3]) == sorted(official["reported"])
    columns = {"area": "State", "estimate": "Estimate", "moe": "Margin of Error"}
    model = ca.build("fay-herriot", data / "as_published/acs_snap_receipt_2023.csv", columns=columns)
    assert len(model.domains) == 52 and model.domains["Households"][0] == 2_051_545
    assert model.observations.loc[0, ["label", "value", "se"]].tolist() == [
        "Alabama",
        13.8,
        pytest.approx(0.4 / 1.6448536),
    ]


TEXT = (
    st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1, max_size=12).map(str.strip).filter(bool)
)
TRICKY = st.sampled_from(
    ["01001", "NA", "=1+1", "'=x", "-", "1.10", "<b>", "1e5", "a,b", 'say "x"', "@a", "a;b", "Note: x", "#1"]
)
VALUES = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e8, max_value=1e15)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.dictionaries(TEXT | TRICKY, st.tuples(VALUES, VALUES), min_size=1, max_size=6),
    st.sampled_from(["csv", "xlsx", "parquet"]),
)
def test_labels_and_numbers_survive_a_round_trip(tmp_path_factory, rows, kind):
    path = tmp_path_factory.getbasetemp() / f"trip.{kind}"
    write_table(pd.DataFrame([(label, *pair) for label, pair in rows.items()], columns=["area", "x", "y"]), path)
    table = ca.read_table(path, missing="none")
    assert [str(label) for label in labels(table, "area")] == list(rows)
    np.testing.assert_allclose(numbers(table, "x"), [x for x, _ in rows.values()], rtol=1e-15 if kind == "xlsx" else 0)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_in_any_convention(tmp_path_factory, cents, marks):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    texts = [f"{c / 100:,.2f}".translate(str.maketrans(",.-", marks + "−")) for c in cents]
    path.write_text("area;x\n" + "".join(f"a{k};{text}\n" for k, text in enumerate(texts)), encoding="utf-8")
    assert ca.read_table(path)["x"].tolist() == [c / 100 for c in cents]


@pytest.mark.slow
def test_a_mangled_table_gives_a_model_or_an_input_error(tmp_path, capsys):
    for seed in range(150):
        fuzz_reader.attempt(seed, tmp_path)
    assert "composae fit" in capsys.readouterr().out
