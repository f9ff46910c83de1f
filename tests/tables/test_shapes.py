"""With no names given, a table's shape says where its matrix is."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from structures import DATA, effort

import torch_boundcorr as bc

pytestmark = pytest.mark.filterwarnings("error")
FOLDER = DATA / "tables"
C = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
BODY = ["height", "mass", "age"]
# Each file that means C, and its variables.
FILES = {
    "label-spelled-twice": ["body mass", "wing span", "age"],
    "side-columns": ["stocks", "bonds", "gold"],
    "tenor-labels": ["0.25", "0.5", "1"],
    "triangle-of-tenors": ["1", "5", "10"],
    "long-from-one": [0, 1, 2],
    "variables-min-max": ["Min", "Rain", "Max"],
    "variable-alpha": ["Theta", "Beta", "Alpha"],
} | dict.fromkeys(
    ["abbreviated-columns", "last-row-alpha", "last-row-deviation", "last-row-total", "long-with-method"]
    + ["long-with-interval", "spss", "stata-esttab", "rounding-asymmetry"],
    BODY,
)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(("name", "labels"), FILES.items(), ids=FILES)
def test_a_habit_is_read_rightly(name, labels, separator, tmp_path):
    path = tmp_path / "table.csv"
    path.write_text((FOLDER / f"{name}.csv").read_text().replace(",", separator))
    result = bc.nearest(path)
    assert list(result.columns) == labels
    assert_allclose(result, C, atol=1e-6)


@pytest.mark.parametrize("name", [name for name, labels in FILES.items() if labels == BODY and "abbr" not in name])
def test_names_change_nothing(name):
    with nullcontext() if "long" in name else pytest.warns(UserWarning, match="nothing is free"):
        assert_allclose(bc.bounded_corr_matrix(3, fixed=FOLDER / f"{name}.csv", names=BODY).fixed, C, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name in FILES if "long" not in name and name not in ("spss", "stata-esttab", "variable-alpha")]
)
def test_a_frame_is_read_as_its_file(name):
    assert_allclose(bc.nearest(pd.read_csv(FOLDER / f"{name}.csv", index_col=0)), C, atol=1e-6)


@pytest.mark.parametrize("name", ["exact-one", "unlabelled-with-gap"])
def test_a_bare_file_is_read_as_its_array(name):
    path = FOLDER / f"{name}.csv"
    assert_allclose(bc.nearest(path), bc.nearest(np.genfromtxt(path, delimiter=",")))


@pytest.mark.parametrize(
    ("name", "message"), [("not-a-matrix", "is not a matrix"), ("triangle-without-diagonal", "without its diagonal")]
)
def test_what_is_no_matrix_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        bc.nearest(FOLDER / f"{name}.csv")


@pytest.mark.parametrize(
    "table",
    [FOLDER / "covariance-small.csv", FOLDER / "covariance-large.csv", np.array([[4, 0, 0], [2, 4, 0], [1, 2, 4]])],
)
def test_an_ignored_diagonal_gets_a_warning(table):
    with pytest.warns(UserWarning, match="looks like a covariance matrix.*keep_diagonal"):
        assert bc.nearest(table).shape == (3, 3)


def test_a_triangle_of_weights_is_no_list_of_triples():
    table, weights = scipy.linalg.toeplitz([1, 0.9, 0.2]), np.array([[50, 0, 0], [40, 50, 0], [30, 45, 50]])
    assert_allclose(bc.nearest(table, weights=weights), bc.nearest(table, weights=[40, 30, 45]))


def test_covariances_are_repaired_on_their_own_scale():
    repaired = bc.nearest(FOLDER / "covariance-small.csv", keep_diagonal=True)
    assert_allclose(repaired, scipy.linalg.toeplitz([0.25, 0.1989, 0.0664]), atol=5e-5)
    batch = C * np.array([np.outer([1, 20, 0.3], [1, 20, 0.3]), np.ones((3, 3))])
    assert_allclose(bc.nearest(batch, keep_diagonal=True), batch)
    assert_allclose(bc.nearest(batch, bc.bounded_corr_cholesky(3), keep_diagonal=True), np.linalg.cholesky(batch))
    with pytest.raises(ValueError, match=r"variance \(0, 0\) is -1.0"):
        bc.nearest(-C, keep_diagonal=True)


def test_two_readings_get_a_warning(tmp_path):
    (tmp_path / "table.csv").write_text(",a,b\na,1,\nb,0.5,1\nc,0.2,0.3\n")
    with pytest.warns(UserWarning, match="'c' on one side only. It is left out"):
        assert bc.nearest(tmp_path / "table.csv").shape == (2, 2)


@pytest.mark.parametrize("seed", range(60))
def test_statistics_round_a_matrix_are_left_out(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(3, 8))
    matrix = np.corrcoef(rng.normal(size=(dim, 40))).round(2)
    names = list(rng.permutation(["Min", "Max", "Alpha", "Total", "N", "Mean", "Source", "Rain"])[:dim])
    heads = [names, [f"v.{name}" for name in names], range(1, dim + 1)][seed % 3]
    frame = pd.DataFrame(np.where(np.tri(dim) + seed % 2, matrix, np.nan), names, heads)
    for k in range(rng.integers(3)):
        frame.insert(0, f"side {k}", rng.uniform(0, 1 + 3 * k, dim).round(2))
    for k in range(rng.integers(3)):
        frame.loc[f"foot {k}", list(heads)] = rng.uniform(0.6 if seed % 2 else 1.1, 3, dim).round(2)
    frame.to_csv(tmp_path / "table.csv")
    for table in (frame, tmp_path / "table.csv"):
        result = bc.nearest(table)
        assert list(result.columns) == names
        assert_allclose(result, matrix, atol=1e-6)


@pytest.mark.parametrize("seed", range(effort(40, 120)))
def test_how_a_matrix_is_typed_changes_nothing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(3, 7))
    matrix = np.corrcoef(rng.normal(size=(dim, 40))).round(3)
    names = ["Min", "body mass", "age", "Total", "Alpha", "Rain"][:dim]
    sides, diagonal = rng.choice(["both", "both", "rows", "columns"]), rng.choice(["1", "—", ""])
    is_shown = [np.ones((dim, dim)), np.tri(dim), np.tri(dim).T][fill := rng.integers(3)]
    cells = np.where(np.eye(dim), diagonal, np.where(is_shown, matrix.astype(str), ""))
    rows = [[rng.choice(["", "Variable"]), *names], *([name, *row] for name, row in zip(names, cells, strict=True))]
    if sides == "both" and fill == 1 and diagonal != "1" and rng.integers(2):
        rows = [row[:-1] for row in (rows[0], *rows[2:])]  # without the empty row and column
    rows = {"both": rows, "rows": rows[1:], "columns": [row[1:] for row in rows]}[sides]
    rows = [["Table 2. Correlations"]] * rng.integers(2) + rows + [["Note. N = 40"]] * rng.integers(2)
    (tmp_path / "table.csv").write_text("\n".join(map(",".join, rows)), encoding="utf-8")
    result = bc.nearest(tmp_path / "table.csv")
    assert list(result.columns) == names
    assert_allclose(result, matrix, atol=1e-6)
    assert_allclose(bc.bounded_corr_matrix(dim, upper=tmp_path / "table.csv", names=names).upper, matrix)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (",1,2,3\n2. b,.5,—,\n3. c,.2,.3,—", ["1", "b", "c"]),
        (",M,SD,1,2\n1. a,3.1,.9,1,\n2. b,2.2,.8,.5,1\n3. c,4.0,.7,.2,.3", ["a", "b", "c"]),
        ("x,y,r\n1,5,.5\n1,10,.2\n5,10,.3", ["1", "5", "10"]),
        (",0.25,0.5,1\n0.25,—,.5,.2\n0.5,.5,—,.3\n1,.2,.3,—", ["0.25", "0.5", "1"]),
        (",0.25,0.5,1\n\n0.25,1,.5,.2\n0.5,.5,1,.3\n1,.2,.3,1", ["0.25", "0.5", "1"]),
        ("method,x,y,r\nPearson,a,b,.5\npearson.,a,c,.2\nKendall,b,c,.3", ["a", "b", "c"]),
        (",ht,ms,ag,remark\na,1,.5,.2,fine\nb,.5,1,.3,good\nc,.2,.3,1,poor", ["a", "b", "c"]),
        ("Return,Risk,a,b,c\n.1,.2,1,,\n.2,.3,.5,1,\n.1,.1,.2,.3,1", ["a", "b", "c"]),
    ],
)
def test_labels_are_told_from_what_is_round_them(text, labels, tmp_path):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    result = bc.nearest(tmp_path / "table.csv")
    assert list(result.columns) == labels
    assert_allclose(result, C, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_any_part_of_a_frame_goes_by_its_labels(seed):
    rng = np.random.default_rng(seed)
    matrix = np.corrcoef(rng.normal(size=(5, 40)))
    labels = [list("abcde"), list("12345"), range(1, 6), range(5)][seed % 4]
    rows, columns = (rng.permutation(5)[: rng.integers(1, 6)] for _ in range(2))
    part = pd.DataFrame(matrix, labels, labels).iloc[rows, columns]
    is_given = np.outer(np.isin(range(5), rows), np.isin(range(5), columns))
    constraint = bc.bounded_corr_matrix(5, upper=part, names=list(map(str, labels)))
    assert_allclose(constraint.upper, np.where(is_given | is_given.T, matrix, 1))


def test_pairs_that_skip_a_number_get_a_warning():
    with pytest.warns(UserWarning, match="counts from 0, so it has 4 variables"):
        assert bc.nearest({(1, 2): 0.5, (1, 3): 0.2, (2, 3): 0.3}).shape == (4, 4)


@pytest.mark.parametrize("shape", [(20_000, 10), (1_500, 400), (600, 700)])
def test_a_file_of_data_is_refused_before_its_cells_are_read(shape, tmp_path, monkeypatch):
    np.savetxt(tmp_path / "data.csv", np.random.default_rng(0).integers(1, 7, shape), "%d", ",")
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(ValueError, match="no matrix of up to 500 variables"):
        bc.nearest(tmp_path / "data.csv")


def test_a_large_long_table_is_read(tmp_path):
    matrix = pd.DataFrame(0.1 + 0.9 * np.eye(60)).rename(index="v{}".format, columns="v{}".format)
    matrix.stack().to_csv(tmp_path / "long.csv")
    assert_allclose(bc.nearest(tmp_path / "long.csv"), matrix)


def test_statistics_beside_some_of_the_variables_are_left_out():
    constraint = bc.bounded_corr_matrix(4, upper=FOLDER / "side-columns.csv", names=["oil", "stocks", "bonds", "gold"])
    assert_allclose(constraint.upper[1:, 1:], C)
