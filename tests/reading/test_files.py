"""Data files with the habits of public ones. Those in ``data/files`` have invented values."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from answers import simulated
from numpy.testing import assert_allclose
from structures import DATA

import torch_boundcorr as bc
from torch_boundcorr.inference.data import typed_files
from torch_boundcorr.inference.data.reading import Request, read_data

FILES = DATA / "files"
SCALE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def read(data, **options):
    """The data, and the warnings about how they were read."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_data(FILES / data if isinstance(data, str) else data, Request(**options))
    return found, [str(own.message) for own in caught if not str(own.message).startswith(("skew", "some intervals"))]


def plain(name, **options):
    return pd.read_csv(FILES / name, **options)


# The file, the arguments, the frame that it should be read as, and what the one warning says, if any.
CASES = {
    "stacked": ("stacked_tables.csv", {}, plain("stacked_tables.csv", nrows=4, index_col=0), "second table.*Yearly"),
    "code": ("missing_code.csv", {}, plain("missing_code.csv"), r"'warmth' holds \[-999\].*missing="),
    "code, given": ("missing_code.csv", {"missing": -999}, plain("missing_code.csv").drop(2), None),
    "id": ("id_column.csv", {}, plain("id_column.csv", index_col=0), "Identifiers: 'id'"),
    "positions": (
        "headerless_position_names.csv",
        {"names": [0, 2]},
        plain("headerless_position_names.csv", header=None)[[0, 2]],
        None,
    ),
    "positions as text": (
        "headerless_position_names.csv",
        {"names": ["0", "2"]},
        plain("headerless_position_names.csv", header=None)[[0, 2]],
        None,
    ),
    "text": (
        "several_text_columns.csv",
        {},
        plain("several_text_columns.csv")[["depth", "flow"]],
        "Dates: 'day'; Text: 'site', 'crew'",
    ),
    "no header": (
        "headerless_with_text.csv",
        {},
        plain("headerless_with_text.csv", header=None)[[0, 1, 2]],
        "Text: '3'",
    ),
    "row labels": (
        "headerless_row_labels.data",
        {},
        plain("headerless_row_labels.data", header=None, sep=r"\s+")[[1, 2, 3]],
        "Text: '0', '4'",
    ),
    "three headers": (
        "three_header_rows.csv",
        {"names": ["Q1", "Q2"]},
        plain("three_header_rows.csv", skiprows=[1, 2], index_col=0),
        None,
    ),
    "two headers": (
        "second_header_replaces_first.csv",
        {"names": ["Kites owned", "Boats owned", "North"]},
        pd.DataFrame({"Kites owned": [1, 0, 3, 2, 4], "Boats owned": [0, 1, 2, 4, 3], "North": [4, 2, 5, 1, 3]}),
        None,
    ),
    "a tab": (
        "spaces_and_one_tab.data",
        {},
        plain("spaces_and_one_tab.data", header=None, sep=r"\s+")[[0, 1, 2]],
        "Text: '3'",
    ),
}


@pytest.mark.parametrize(("name", "options", "expected", "warning"), CASES.values(), ids=CASES)
def test_a_file_gives_its_table(name, options, expected, warning):
    data, said = read(name, **options)
    assert data.count == len(expected) and data.names == tuple(map(str, expected))
    assert_allclose(data.correlations, expected.corr())
    assert [bool(re.search(warning, text)) for text in said] == [True] * bool(warning)


def test_a_code_among_ratings():
    data, (said,) = read("missing_code_likert.csv", ordinal=True)
    assert "missing={'q1': [-1], 'q2': [-1]}" in said and data.categories[0] == (-1, 1, 2, 3, 4, 5)
    for missing in (-1, [-1, 99], "-1", {"q1": -1, "q2": [-1.0]}):
        data, said = read("missing_code_likert.csv", ordinal=True, missing=missing)
        assert not said and data.missing == 2 and set(data.categories.values()) == {(1, 2, 3, 4, 5)}


def test_a_short_header_is_refused():
    with pytest.raises(ValueError, match="3 names stand above 6 fields"):
        read("header_shorter_than_rows.csv")


def test_labels_that_were_a_case_and_a_column_that_only_rises():
    assert "look like a row of data" in read(plain("headerless_position_names.csv"))[1][0]
    assert "'year' only rises" in read(simulated(20, 2).assign(year=np.arange(1990, 2010)))[1][0]


def test_words_go_by_their_scale_their_numbers_or_the_order_given():
    data, said = read("two_words_reversed.csv")
    assert not said and data.categories == {0: ("Unchecked", "Checked"), 1: ("Agree", "Strongly agree")}
    data, said = read("second_header_response.csv", names=["Own a kite?", "Own a canoe?"])
    assert not said and data.count == 5 and data.categories == {0: ("No", "Yes"), 1: ("No", "Yes")}
    data, said = read("likert_words.csv", ordinal=True)
    assert not said and data.count == 7 and data.categories == {0: tuple(SCALE), 1: tuple(SCALE)}
    data, said = read("likert_words.csv", ordinal={"dry": [word.upper() for word in SCALE[::-1]]})
    assert not said and data.correlations[0, 1] == pytest.approx(
        -np.corrcoef([0, 1, 2, 3, 4, 3, 1], [1, 0, 2, 4, 3, 2, 1])[0, 1]
    )

    frame = simulated(8, 1).assign(q=["Often (4)", "Seldom (2)", "Daily (10)", "Often (4)"] * 2, sex=list("fmmf") * 2)
    data, (said,) = read(frame)
    assert data.categories[1] == ("Seldom (2)", "Often (4)", "Daily (10)") and "ordinal={'sex': ['f', 'm']}" in said


def test_a_refusal_names_every_cause_with_its_row_and_a_call_that_works(tmp_path):
    frame = (
        simulated(30, 4)
        .round(3)
        .assign(e=1.5, size=["big", "tiny", "huge"] * 10, f=lambda rows: -rows.c)
        .astype(object)
    )
    frame.loc[3, "a"], frame.loc[5, "b"] = "refused", np.inf
    data = tmp_path / "data.csv"
    frame.to_csv(data, index=False)
    with pytest.raises(ValueError) as caught:
        bc.fit(data, names=list(frame))
    text = str(caught.value)
    for cause in (
        "'refused' in row 5 of the file",
        "inf in row 7",
        "'e' is constant",
        "'size' holds",
        "'f' is determined",
    ):
        assert cause in text
    call = text.partition("This call works: ")[2].replace("bc.fit(", "read(")
    assert eval(call, {"read": read, "data": data})[0].names == ("a", "b", "c", "d", "size")


@pytest.mark.parametrize("cells", [["(0.4)", "(1.3)"], ["0.4-", "1.3-"], ["<0.5", "<0.5"]], ids=str)
def test_a_refusal_never_advises_skipping_cells_that_stand_for_values(cells):
    data = simulated(40, 3).astype(object)
    data.loc[[3, 8], "b"] = cells
    with pytest.raises(ValueError, match="stand for values") as caught:
        bc.fit(data)
    assert str(caught.value).endswith("bc.fit(data, names=['a', 'c'])")


def test_long_names_print_short_and_stay_text():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = bc.fit(FILES / "long_names.csv", draws=50, chains=1, seed=0)
        marked = bc.fit(simulated(40, 8).rename(columns={"a": "<b>x</b> & y"}).round(), draws=50, seed=0)
    assert max(map(len, str(fitted).splitlines())) <= 110 and "1 chain of" in str(fitted)
    assert "<b>" not in marked._repr_html_() and "&lt;b&gt;x&lt;/b&gt; &amp; y" in marked._repr_html_()
    assert "Few whole values" in str(marked) and marked.probability(re.search(r"`.*`~b", str(marked))[0] + " > -1") == 1


ANSWERS = simulated(40, 2).assign(mood=lambda rows: np.digitize(rows.a + rows.b, [-1, 1]) + 1.0)
MOODS = {1.0: "sad", 2.0: "calm", 3.0: "glad"}


def write(kind, path):
    """With the first mood missing, in the format's own way."""
    coded = ANSWERS.assign(mood=ANSWERS.mood.mask(ANSWERS.index == 0, 9.0))
    if kind in ("sav", "zsav"):
        labels = {"mood": MOODS | {9.0: "refused"}}
        pyreadstat.write_sav(
            coded, path, variable_value_labels=labels, missing_ranges={"mood": [9.0]}, compress=kind == "zsav"
        )
    else:
        frame = coded.assign(mood=pd.Categorical(coded.mood.map(MOODS), list(MOODS.values()), ordered=True))
        frame.to_stata(path, write_index=False) if kind == "dta" else frame.to_parquet(path)


@pytest.mark.parametrize("kind", ["sav", "zsav", "dta", "parquet"])
def test_a_typed_file_keeps_its_missing_codes_its_order_and_the_limits(kind, tmp_path, monkeypatch):
    path = tmp_path / f"data.{kind}"
    write(kind, path)
    # Only parquet says that these labels, which are on no known scale, have an order.
    assert any("is a guess" in text for text in read(path)[1]) == (kind != "parquet")
    data, said = read(path, ordinal="mood")
    assert not said and data.categories == {2: ("sad", "calm", "glad")} and data.missing == 1
    assert_allclose(data.correlations[2, :2], ANSWERS[1:].corr().mood[:2])
    monkeypatch.setattr(typed_files, "DATA_LIMITS", typed_files.DATA_LIMITS._replace(cells=100))
    with pytest.raises(ValueError, match="too large: it has 120 cells"):
        read(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="is not a readable"):
        read(path)


def test_an_xls_file(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (i, j), cell in np.ndenumerate(np.array([list(ANSWERS), *ANSWERS.to_numpy().tolist()], dtype=object)):
        sheet.write(i + 1, j, cell)
    book.save(tmp_path / "data.xls")
    assert_allclose(read(tmp_path / "data.xls")[0].correlations, ANSWERS.corr())


def test_an_ordered_categorical_keeps_its_order_in_any_container(tmp_path):
    write("parquet", tmp_path / "data.parquet")
    frame = pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")
    arrow = pa.Table.from_pandas(frame)
    for data in (frame, arrow, {name: own.array for name, own in pd.read_parquet(tmp_path / "data.parquet").items()}):
        assert read(data)[0].categories == {2: ("sad", "calm", "glad")}
