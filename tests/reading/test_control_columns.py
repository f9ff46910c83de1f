"""Controls are really taken out, whatever holds them, and the odd files in ``data/files`` are read rightly."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyreadstat
import pytest
import scipy.stats
from structures import DATA

import torch_boundcorr as bc
from torch_boundcorr.inference.data.reading import Request, read_data

FILES = DATA / "files"


def read(data, **options):
    """Return the data, and all that was said of them as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_data(FILES / data if isinstance(data, str) else data, Request(**options))
    assert all(own.category is bc.DataWarning for own in caught)
    return found, "\n".join(str(own.message) for own in caught)


def correlation(data, **options):
    return read(data, **options)[0].correlations[1, 0]


def sites(count=400):
    rng = np.random.default_rng(0)
    site = rng.integers(1, 5, count)
    effect = np.array([0, 3, -3, -3, 3])[site]
    return pd.DataFrame({"a": effect + rng.normal(size=count), "b": effect + rng.normal(size=count), "site": site})


def within_sites(frame):
    return (frame[["a", "b"]] - frame.groupby("site")[["a", "b"]].transform("mean")).corr().iloc[1, 0]


def saved(path, write):
    write(str(path))
    return path


def test_one_table_has_levels_in_every_form_that_says_so(tmp_path):
    frame, labels = sites(), {"site": {1: "north", 2: "east", 3: "south"}}  # the fourth code has no label
    coded, as_text = frame.astype({"site": "category"}), frame.astype({"site": str})
    in_polars = pl.from_pandas(as_text).with_columns(pl.col("site").cast(pl.Categorical))
    in_arrow = pa.table({"a": frame.a, "b": frame.b, "site": pa.array(frame.site).dictionary_encode()})
    forms = [
        coded,
        in_polars,
        in_arrow,
        in_arrow.to_pandas(types_mapper=pd.ArrowDtype),
        in_arrow.to_reader(),
        pyarrow.dataset.dataset(in_arrow),
        saved(tmp_path / "pandas.parquet", coded.to_parquet),
        saved(tmp_path / "polars.parquet", in_polars.write_parquet),
        saved(tmp_path / "arrow.parquet", lambda path: pa.parquet.write_table(in_arrow, path)),
        saved(tmp_path / "a.sav", lambda path: pyreadstat.write_sav(frame, path, variable_value_labels=labels)),
        saved(tmp_path / "b.sav", lambda path: pyreadstat.write_sav(frame, path, variable_measure={"site": "nominal"})),
        saved(tmp_path / "a.dta", lambda path: pyreadstat.write_dta(frame, path, variable_value_labels=labels)),
    ]
    for form in forms:
        data, said = read(form, controls="site")
        assert data.correlations[1, 0] == pytest.approx(within_sites(frame))
        assert data.account.control_forms == ("4 levels",) and not said


def test_numbers_get_a_slope_in_every_form_and_a_warning_where_levels_would_differ(tmp_path):
    frame = sites()
    as_text = frame.astype({"site": str})
    forms = [
        frame,
        as_text,
        pl.from_pandas(as_text),
        pl.from_pandas(frame).with_columns(pl.col("site").cast(pl.Int128)),
        saved(tmp_path / "a.parquet", as_text.to_parquet),
        saved(tmp_path / "a.csv", frame.to_csv),
        saved(tmp_path / "a.sav", lambda path: pyreadstat.write_sav(as_text, path)),
    ]
    for form in forms:
        data, said = read(form, controls="site")
        assert data.account.control_forms == ("a slope",) and data.correlations[1, 0] > 0.8
        assert (
            f"'site' has a few whole values and got one slope, but with a level for each value, "
            f"a~b would be {within_sites(frame):.2f}" in said
        )


CONTROLS = {
    "uniform": lambda rng, count: rng.uniform(-2, 2, (count, 1)),
    "skewed": lambda rng, count: rng.exponential(size=(count, 1)),
    "two skewed": lambda rng, count: rng.exponential(size=(count, 2)),
}


def ranked(rng, case, count, true=0.0):
    controls = CONTROLS[case](rng, count)
    errors = rng.multivariate_normal([0, 0], [[1, true], [true, 1]], count)
    rows = np.hstack([2 * controls.sum(1, keepdims=True) + errors, controls])
    return read(rows, controls=list(range(2, rows.shape[1])), ranks=True)[0]


@pytest.mark.parametrize("case", CONTROLS)
@pytest.mark.long
def test_ranks_invent_no_correlation_and_their_intervals_cover(case):
    rng = np.random.default_rng(0)
    # The mean of 12 estimates has an error of 0.007, and a share of 300 intervals one of 0.017.
    assert abs(np.mean([ranked(rng, case, 2000).correlations[1, 0] for _ in range(12)])) < 0.03
    small = [ranked(rng, case, 50) for _ in range(300)]
    errors = [np.arctanh(data.correlations[1, 0]) * np.sqrt(data.count - data.spent - 3) for data in small]
    assert np.mean(np.abs(errors) < scipy.stats.norm.ppf(0.95)) > 0.85


def test_a_curve_in_a_control_is_said_only_where_there_is_one():
    rng = np.random.default_rng(0)
    age = rng.uniform(-2, 2, (300, 1))
    said = read(np.hstack([age**2 + rng.normal(size=(300, 2)), age]), controls=2)[1]
    assert "does not act along a straight line" in said
    for count in [15, 30, 100] * 20:
        controls = np.column_stack([rng.normal(size=count), rng.integers(5, size=count)])
        rows = np.hstack([controls.sum(1, keepdims=True) + rng.normal(size=(count, 4)), controls])
        assert "the control" not in read(rows, controls=[4, 5])[1]


def test_no_row_is_lost_without_a_word(tmp_path):
    frame = sites()
    named = frame.assign(site=frame.site.map({1: "NA", 2: "EU", 3: "AS", 4: "None"}))
    for form in (named, pl.from_pandas(named), saved(tmp_path / "a.parquet", named.to_parquet)):
        assert correlation(form, controls="site") == pytest.approx(within_sites(frame))
    assert "many rows are left out" in read(saved(tmp_path / "a.csv", named.to_csv), controls="site")[1]
    assert read(frame.assign(site=frame.site + 95), within="site", missing=99)[0].count == len(frame)
    with pytest.raises(ValueError, match="the control 'site' has no values"):
        read(frame.assign(site=np.nan), controls="site")


@pytest.mark.parametrize("form", ["MOYR8", "QYR6", "WKYR8", "DATE11"])
def test_spss_dates_are_left_out_even_with_a_label(form, tmp_path):
    frame = sites(30).assign(site=lambda own: 13e9 + 1e7 * own.site)
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        frame, path, variable_format={"site": form}, variable_value_labels={"site": {13.01e9: "first"}}
    )
    data, said = read(path)
    assert data.names == ("a", "b") and "Dates: 'site'" in said


def test_the_files_with_controls_and_labels():
    frame = pd.read_parquet(FILES / "integer_categories.parquet").rename(columns={"x": "a", "y": "b"})
    assert correlation("integer_categories.parquet", controls="site") == pytest.approx(within_sites(frame))
    frame = pyreadstat.read_sav(FILES / "unlabelled_code.sav")[0].query("site > 0").set_axis(["a", "b", "site"], axis=1)
    assert correlation("unlabelled_code.sav", controls="site", missing=-99) == pytest.approx(within_sites(frame))
    said = read("dont_know.sav")[1]
    assert "Don't know" in said and said.endswith("pass missing=6")
    data, said = read("dont_know.sav", missing=6)
    assert data.categories[0][-1] == "Strongly agree" and not said
    assert (
        "is a guess" in (said := read("unordered_labels.dta")[1]) and "'region': ['Coast', 'Capital', 'Other']" in said
    )
    data, said = read("months.dta")
    assert data.names == ("x", "y") and "Dates: 'month'" in said
    assert read("first_label_missing.sav", names=["x", "y"])[0].count == 30


def test_the_files_with_odd_layouts():
    with pytest.raises(ValueError, match="row 4 has 4 cells in place of 3, with the stray cell 's'"):
        read("stray_letter.txt")
    assert read("repeated_names.txt", names=[0, 2])[0].names == ("style_0", "style_2")
    with pytest.raises(ValueError, match=r"names=\['q1', 'q2', 'q3', 'age'\]"):
        read("scale_before_items.csv")
    with pytest.raises(ValueError, match="'control' is determined exactly by 'treated'"):
        read("complement_columns.csv")
    data, said = read("notes_below.xlsx")
    assert data.names == ("index", "rate") and "second table" not in said
    assert "codes" not in read("counts_not_codes.csv")[1]
    assert "only rises" not in read(sites(50).sort_values("a"))[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_printed_posterior_says_how_controls_went_and_how_the_prior_pulls():
    frame = sites().astype({"site": "category"}).assign(age=np.arange(400.0) ** 0.5)
    text = str(bc.fit(frame, controls=["site", "age"], draws=100, seed=0))
    assert "site (4 levels), age (a slope)" in text and "prior pulls" not in text

    rng = np.random.default_rng(0)
    rows = rng.normal(size=(16, 10)) + rng.normal(size=(16, 1))
    posterior = bc.fit(rows, concentration=2.0, draws=300, chains=2, seed=0)
    sample, means = (own[np.tril_indices(10, -1)] for own in (np.corrcoef(rows.T), posterior.correlations.mean((0, 1))))
    pull = np.average(np.sign(sample) * (sample - means.numpy()), weights=abs(sample))
    assert f"The prior pulls the means toward zero: they lie about {pull:.2g}," in str(
        pickle.loads(pickle.dumps(posterior))
    )


@pytest.mark.parametrize("slip", ["north", "North."])
def test_a_rare_spelling_of_a_level_is_said(slip):
    frame = sites()
    frame["site"] = frame.site.map({1: "North", 2: "South", 3: "AA", 4: "Aa"})
    assert "taken to differ" not in read(frame, controls="site")[1]
    frame.loc[0, "site"] = slip
    assert f"the levels 'North' and '{slip}', which are taken to differ" in read(frame, controls="site")[1]
