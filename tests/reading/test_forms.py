"""Data as people keep them give what clean data give, or a message that names the cause."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import torch
from answers import simulated, table
from numpy.testing import assert_allclose

import torch_boundcorr as bc
from torch_boundcorr.inference.data.reading import Request, read_data

pytestmark = pytest.mark.filterwarnings("error")
ROWS = (simulated(25, 3) * [1, 10, 2000]).round(2)
CSV = ROWS.to_csv(index=False)
FORMS = {
    "array": ROWS.to_numpy(),
    "tensor": torch.tensor(ROWS.to_numpy(), requires_grad=True),
    "lists": ROWS.to_numpy().tolist(),
    "dict": ROWS.to_dict("list"),
    "records": ROWS.to_dict("records"),
    "polars": pl.DataFrame(ROWS.to_dict("list")),
    "polars with an index": pl.read_csv(ROWS.to_csv().encode()),
    "nullable": ROWS.astype("Float64"),
    "text": ROWS.astype(str),
    "a saved index": pd.read_csv(io.StringIO(ROWS.to_csv())),
    "a reset index": ROWS.reset_index(),
    "an empty row": ROWS.reindex(range(27)),
    "csv": CSV,
    "csv, index": ROWS.iloc[::-1].to_csv(),
    "csv, no corner": ROWS.rename(index="case {}".format).to_csv(index_label=False),
    "csv, no header": ROWS.to_csv(index=False, header=False),
    "csv, default header": pd.DataFrame(ROWS.to_numpy()).to_csv(),
    "csv, title and note": f"Pilot study\nMay, 2024\n\n{CSV}\nSource: the lab\n",
    "csv, repeated header": ROWS[:9].to_csv(index=False) + ROWS[9:].to_csv(index=False),
    "csv, German": ROWS.map(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", ".")).to_csv(sep=";", index=False),
    "csv, thousands": ROWS.map("{:,.2f}".format).to_csv(index=False),
    "tsv": ROWS.to_csv(sep="\t", index=False),
    "xlsx": ROWS,
}


def read(data, folder, names=None, n=None, ordinal=None):
    if isinstance(data, str):
        (folder / "data.csv").write_text(data, encoding="utf-8")
        data = folder / "data.csv"
    return read_data(data, Request(names=names, n=n, ordinal=ordinal))


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_its_clean_twin(name, tmp_path):
    if name == "xlsx":
        ROWS.to_excel(tmp_path / "data.xlsx", startrow=2, startcol=1)
    data = read(tmp_path / "data.xlsx" if name == "xlsx" else FORMS[name], tmp_path)
    assert data.count == 25 and data.names in (None, ("a", "b", "c"), ("0", "1", "2"))
    assert_allclose([data.centre, data.spread, *data.correlations], [ROWS.mean(), ROWS.std(), *ROWS.corr().to_numpy()])


def test_names_pick_order_and_name(tmp_path):
    expected = ROWS[["c", "a"]].corr()
    for data in (
        read(ROWS.assign(note="x"), tmp_path, ["c", "a"]),
        read(ROWS.corr(), tmp_path, ["c", "a"], 25),
        read(ROWS[["c", "a"]].to_numpy(), tmp_path, ["c", "a"]),
    ):
        assert data.names == ("c", "a")
        assert_allclose(data.correlations, expected)


def test_categories_of_each_kind(tmp_path):
    is_high, levels = ROWS.a > 0, pd.cut(ROWS.b, [-99, -3, 3, 99], labels=["none", "some", "much"])
    frame = ROWS.assign(
        flag=is_high,
        level=levels,
        code=3 + 4 * (ROWS.a > 1),
        word=np.where(ROWS.b > 0, "High", "low "),
        c=ROWS.c.round(-4) + levels.cat.codes,
    )
    expected = {3: (False, True), 4: ("none", "some", "much"), 5: (3, 7), 6: ("low", "High")}
    polars = pl.DataFrame(frame.to_dict("list")).cast({"level": pl.Enum(["none", "some", "much"])})
    for data in (read(frame, tmp_path), read(polars, tmp_path)):
        assert data.categories == expected
        assert_allclose(data.values[:, 3:], np.transpose([is_high, levels.cat.codes, ROWS.a > 1, ROWS.b > 0]))
    assert not read(frame[["a", "code", "level"]], tmp_path, ordinal=False).categories


def test_missing_cells_of_each_kind(tmp_path):
    frame = ROWS.astype(object)
    frame.iloc[[0, 1, 2, 3], 0] = [None, pd.NA, np.nan, "NA"]
    for data in (read(frame, tmp_path), read(frame.to_csv(index=False), tmp_path)):
        assert (data.count, data.missing) == (25, 4)
        assert_allclose(data.correlations[1, 0], ROWS[4:].corr().iloc[1, 0])


GAPS = ROWS.mask(np.eye(25, 3, dtype=bool))
ALL = {"names": list("abcd")}
ERRORS = {
    "text": (ROWS.assign(d=list("xyzzy") * 5), ALL, "column 'd' holds 'x', which is not a number"),
    "a typo": (CSV.replace(str(ROWS.b[3]), "1.o"), {}, "column 'b' holds '1.o'"),
    "dates": (ROWS.assign(d=pd.date_range("2020", periods=25)), ALL, "column 'd' holds '2020-01-01"),
    "a constant": (ROWS.assign(d=0.1), ALL, "column 'd' is constant"),
    "one category": (ROWS.assign(d=True), ALL, "column 'd' is constant"),
    "no values": (ROWS.assign(d=np.nan), ALL, "column 'd' has no values"),
    "an infinity": (ROWS.replace(ROWS.b[3], np.inf), {}, "column 'b' holds inf in row 3"),
    "a sum": (ROWS.assign(d=ROWS.a + ROWS.c / 1000), {}, "column 'd' is determined exactly by 'a', 'c'"),
    "a sum with gaps": (GAPS.assign(d=ROWS.a + ROWS.b), {}, "column 'd' is determined exactly by 'a', 'b'"),
    "a copy, few rows": (simulated(4, 6).assign(g=lambda x: -x.b), {}, "column 'g' is determined exactly by 'b'"),
    "two rows": (ROWS[:2], {}, "at least 3 rows"),
    "one column": (ROWS[["a"]], {}, "needs two columns"),
    "a name twice": (ROWS.set_axis(list("aba"), axis=1), {}, "2 columns named 'a'"),
    "an unknown name": (ROWS.rename(columns={"b": "mass"}), {"names": ["a", "mas"]}, "did you mean 'mass'"),
    "many categories": (simulated(40, 2), {"ordinal": True}, "column 'a' has 40 categories"),
    "an unclear comma": ('a,b\n1,"1,200"\n2,900\n5,30\n', {}, "may be decimal or may group thousands"),
    "correlations": (ROWS.corr(), {}, "Pass n="),
    "bare covariances": (ROWS.cov().to_numpy(), {}, "Pass n="),
    "a triangle in a file": (ROWS.corr().where(np.tri(3, dtype=bool)).to_csv(), {}, "Pass n="),
    "long form": ("i,j,r\n2,1,0.5\n3,1,0.2\n3,2,0.3\n", {}, "Pass n="),
    "an impossible table": (table(0.9, -0.9, 0.9), {"n": 50}, "bc.nearest"),
    "a blank": (table(0.5, np.nan, 0.2), {"n": 50}, "a~c is blank"),
    "too high a rank": (np.eye(5), {"n": 4}, "rank is above n - 1"),
    "a table of categories": (ROWS.corr(), {"n": 25, "ordinal": True}, "need the rows themselves"),
    "no draws": (ROWS, {"draws": 0}, "draws must be an integer of at least 1"),
    "a concentration": (ROWS, {"concentration": -1}, "concentration must be a positive number"),
}


@pytest.mark.parametrize(("data", "options", "message"), ERRORS.values(), ids=ERRORS)
def test_bad_data_are_refused_by_name(data, options, message, tmp_path):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(data, tmp_path) if isinstance(data, str) else bc.fit(data, **options)


def test_durations_are_refused_as_what_they_are(tmp_path):
    rng = np.random.default_rng(0)
    times = {name: [f"{rng.integers(5, 12)}:{rng.integers(60):02}" for _ in range(20)] for name in ("swim", "run")}
    pd.DataFrame({"club": ["north", "south", "east", "west"] * 5} | times).to_csv(tmp_path / "times.csv", index=False)
    with pytest.raises(ValueError, match=r"'swim' holds '\d+:\d\d'.*Write durations .* as numbers") as error:
        bc.fit(tmp_path / "times.csv")
    assert "'run'" in str(error.value) and "club" not in str(error.value)


def test_a_workbook_of_several_tables_says_which_sheet_is_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "waves.xlsx") as book:
        ROWS.to_excel(book, sheet_name="wave 2", index=False)
        ROWS.to_excel(book, sheet_name="Data", index=False)
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
    for _ in range(2):
        with pytest.warns(bc.DataWarning, match=r"Only 'Data' is read, and not \['wave 2'\]"):
            read_data(tmp_path / "waves.xlsx", Request())


def test_ties_among_ranks_are_said_with_a_call_that_is_right():
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.63], [0.63, 1]], 400)
    counts = pd.DataFrame(scipy.stats.poisson.ppf(scipy.stats.norm.cdf(scores), [0.4, 0.9]), columns=["a", "b"])
    with pytest.warns(bc.DataWarning, match="ties among the ranks pull") as caught:
        read_data(counts, Request(ranks=True))
    (said,) = [str(warning.message) for warning in caught if "ties" in str(warning.message)]
    assert said.endswith("bc.fit(data, ranks=True, ordinal=['a', 'b'])")
    draws = bc.fit(counts, ordinal=["a", "b"], ranks=True, seed=0, chains=1).correlations[..., 1, 0]
    assert abs(draws.mean() - np.corrcoef(scores.T)[0, 1]) < 2 * draws.std() < 0.1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_data(pd.DataFrame(scores.round(1)), Request(ranks=True))
