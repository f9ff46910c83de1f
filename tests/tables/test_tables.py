"""Each form that people keep a table in, beside its clean twin or its message."""

import io
import re
import warnings
from decimal import Decimal

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
import xarray as xr
from structures import effort

import torch_boundcorr as bc
from torch_boundcorr.patterns import blocks, graph, signs

pytestmark = pytest.mark.filterwarnings("error")
NAN = float("nan")
NAMES = ["Anxiety", "Stress", "Sleep", "Mood"]
A, B, C, D = NAMES
R = np.array([[1, 0.42, -0.35, 0.1], [0.42, 1, -0.2, 0.15], [-0.35, -0.2, 1, 0.3], [0.1, 0.15, 0.3, 1]])
FRAME = pd.DataFrame(R, NAMES, NAMES)
BELOW = np.tri(4, k=-1, dtype=bool)
ORDER = [C, A, D, B]
TRIPLES = [(NAMES[i], NAMES[j], R[i, j]) for i, j in np.argwhere(BELOW)]
NUMBERED = [(i, j, R[i, j]) for i, j in np.argwhere(BELOW).tolist()]
LONG = pd.DataFrame(TRIPLES, columns=["var1", "var2", "r"])
PAPER = """Table 2
"Means, standard deviations, and correlations"

Variable,M,SD,1,2,3,4
1. Anxiety,3.2,0.8,(.85),,,
2. Stress,2.9,1.1,.42**,(.78),,
3. Sleep,6.5,1.3,−.35**,−.20*,—,
4. Mood,4.0,0.9,.10,.15†,.30**,(.91)
Note. N = 214.
* p < .05, ** p < .01
"""

LOWER = {"lower": {(i, j): value for i, j, value in NUMBERED}}
KNOWN = {"fixed": {(1, 0): 0.42, (2, 0): 0.0}}
SPARSE = pd.DataFrame(NAN, NAMES, NAMES)
SPARSE.loc[B, A], SPARSE.loc[A, C] = 0.42, 0.0
TIES = {"groups": [[(1, 0), (3, 2)], [(2, 0), (3, 1)]]}
LABELS = np.array([[0, 1, 2, 0], [1, 0, 0, 2], [2, 0, 0, 1], [0, 2, 1, 0]])
LETTERS = np.array(["", "x", "y"])[LABELS]
SIGNED = {"lower": {(1, 0): 0, (3, 2): 0}, "upper": {(2, 0): 0}}
SIGNS = np.array([[0, 1, -1, 0], [1, 0, 0, 0], [-1, 0, 0, 1], [0, 0, 1, 0]])
MARKS = np.array(["", "+", "-"])[SIGNS]
CHAIN = {"fixed": {(2, 0): 0, (3, 0): 0, (3, 1): 0}}
ADJACENCY = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
HALVES = {"groups": [[(2, 0), (2, 1), (3, 0), (3, 1)]]}


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def edited(frame, row, column, cell):
    frame = frame.astype(object)
    frame.loc[row, column] = cell
    return frame


def signed(table):
    return dict(zip(("lower", "upper"), signs(table), strict=True))


class File:
    """Stands for the path of a file with this text, or with these sheets."""

    def __init__(self, content, encoding="utf-8"):
        self.content, self.encoding = content, encoding

    def write(self, folder):
        path = folder / f"{id(self)}.{'xlsx' if isinstance(self.content, dict) else 'csv'}"
        if isinstance(self.content, dict):
            book = openpyxl.Workbook()
            for title, rows in self.content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(list(row))
            book.save(path)
        else:
            path.write_bytes(self.content.encode(self.encoding))
        return path


SHEET = [[None, *NAMES], *([name, *row] for name, row in zip(NAMES, R.tolist(), strict=True))]
SEMICOLONS = FRAME.to_csv(sep=";", decimal=",")

# These all mean LOWER.
BOUNDS = {
    "text": R.astype(str),
    "decimals": [[Decimal(str(value)) for value in row] for row in R],
    "percentages": [[f"{100 * value:.0f}%" for value in row] for row in R],
    "as printed": [
        ["—", "", "", ""],
        [".42**", "(.85)", ".", "-"],
        ["−.35", "–0,2", "1", pd.NA],
        [".1", ".15ᵃ", "+.3", "X"],
    ],
    "ragged": [row[:i].tolist() for i, row in enumerate(R) if i],
    "ragged from an empty row": [row[:i].tolist() for i, row in enumerate(R)],
    "ragged with its diagonal": [row[: i + 1].tolist() for i, row in enumerate(R)],
    "ragged above": [row[i + 1 :].tolist() for i, row in enumerate(R[:-1])],
    "ragged above with its diagonal": [row[i:].tolist() for i, row in enumerate(R)],
    "dim - 1, blank above": np.where(BELOW, R, NAN)[1:, :-1],
    "dim - 1, zero above": np.tril(R, -1)[1:, :-1],
    "dim - 1, zero below": np.triu(R, 1)[:-1, 1:],
    "no last column": np.where(BELOW, R, NAN)[:, :-1],
    "no first row": np.where(BELOW, R, NAN)[1:],
    "dim - 1, labelled": FRAME.where(BELOW).iloc[1:, :-1],
    "dim - 1, labelled, zero above": FRAME.loc[ORDER, ORDER].where(BELOW, 0).iloc[1:, :-1],
    "dim - 1, numbered columns": FRAME.where(BELOW).iloc[1:, :-1].set_axis([1, 2, 3], axis=1),
    "dim - 1 above, numbered columns": FRAME.where(BELOW.T).iloc[:-1, 1:].set_axis([2, 3, 4], axis=1),
    "triangle in another order": FRAME.loc[ORDER, ORDER].where(BELOW),
    "padded triangle in another order": FRAME.loc[ORDER, ORDER].where(BELOW, 0),
    "each pair once": FRAME.where(BELOW ^ (abs(R) == 0.35) ^ (R == 0.3)),
    "each pair once among zeros": FRAME.where(BELOW ^ (abs(R) == 0.35), 0),
    "each pair once among -1": FRAME.where(BELOW ^ (abs(R) == 0.35), -1),
    "numbered columns": FRAME.loc[ORDER, ORDER].set_axis(["1", "2", "3", "4"], axis=1),
    "numbered rows": FRAME.loc[ORDER, ORDER].set_axis([1, 2, 3, 4]),
    "numbered from 1": pd.DataFrame(R, [1, 2, 3, 4], [1, 2, 3, 4]),
    "case and spaces": FRAME.rename(index=str.upper, columns=" {}\u00a0".format),
    "no index_col": read(FRAME.loc[ORDER].to_csv()),
    "no index_col, a corner": read(FRAME.to_csv(index_label="item")),
    "no index_col, numbered": read(pd.DataFrame(R).to_csv()),
    "labels last": FRAME.loc[ORDER].assign(variable=ORDER).reset_index(drop=True),
    "remarks": FRAME.assign(Remarks=["from 2019", "see above", "", "0.3 is a guess"], Why="pilot"),
    "csv, labels last": File(FRAME.loc[ORDER].assign(variable=ORDER).to_csv(index=False)),
    "no header": read(FRAME.to_csv(), header=None),
    "title for a header": read("Bounds,,,,\n" + FRAME.to_csv()),
    "title for a header, index_col": read("Bounds,,,,\n" + FRAME.to_csv(), index_col=0),
    "empty ends": read(FRAME.to_csv().replace("\n", ",,\n") + ",,,,,,\n,,,,,,\n", index_col=0),
    "empty ends, no labels": pd.DataFrame(R).reindex(index=range(6), columns=range(5)),
    "decimal commas": read(SEMICOLONS, sep=";", index_col=0),
    "lists with labels": SHEET,
    "nested dict": FRAME.loc[ORDER].to_dict(),
    "nested dict of integers": pd.DataFrame(R).to_dict(),
    "dict of columns": FRAME.loc[ORDER, ORDER].to_dict("list"),
    "polars": pl.DataFrame(FRAME.loc[ORDER, ORDER].to_dict("list")),
    "polars, float32 and no labels": pl.DataFrame(R.astype(np.float32)),
    "polars with a label column": pl.read_csv(FRAME.loc[ORDER].to_csv().encode()),
    "xarray": xr.DataArray(FRAME.loc[ORDER]),
    "structured array": FRAME.loc[ORDER, ORDER].to_records(index=False),
    "triples": TRIPLES,
    "triples as an array": np.array(NUMBERED),
    "numbered triples": NUMBERED,
    "long": LONG,
    "long, with notes": LONG.assign(source="pilot")[["source", "r", "var1", "var2"]].iloc[::-1],
    "long, with both bounds": LONG.rename(columns={"r": "Lower bound"}).assign(upper=0.9),
    "long, numbered": pd.DataFrame(NUMBERED, columns=["i", "j", "value"]),
    "long, numbered from 1": pd.DataFrame(np.array(NUMBERED) + [1, 1, 0], columns=["row", "col", "value"]),
    "long, one index": LONG.set_index("var1"),
    "long, two indices": LONG.set_index(["var1", "var2"]),
    "long polars": pl.DataFrame(LONG.to_dict("list")),
    "records": LONG.to_dict("records"),
    "named tuples": list(LONG.itertuples(index=False)),
    "melted": FRAME.reset_index().melt("index"),
    "stacked": FRAME.stack(),
    "stacked, padded with zeros": FRAME.loc[ORDER, ORDER].where(BELOW, 0).stack(),
    "pivot": LONG.pivot(index="var1", columns="var2", values="r"),
    "pivot, two header rows": LONG.pivot(index="var1", columns="var2"),
    "series labelled a-b": pd.Series({f"{a}-{b}": value for a, b, value in TRIPLES[::-1]}),
    "dict keyed a ~~ b": {f"{a} ~~ {b}": str(value) for a, b, value in TRIPLES},
    "items": list(LOWER["lower"].items()),
    "csv": File(FRAME.loc[ORDER].to_csv()),
    "csv, no labels": File(pd.DataFrame(R).to_csv(header=False, index=False)),
    "csv, no labels, a title": File("Bounds\n\n" + pd.DataFrame(R).to_csv(header=False, index=False)),
    "csv, default labels": File(pd.DataFrame(R).to_csv()),
    "csv, header alone": File(FRAME.loc[ORDER, ORDER].to_csv(index=False)),
    "csv, row labels alone": File(FRAME.loc[ORDER, ORDER].to_csv(header=False)),
    "csv, no corner": File(FRAME.loc[ORDER].to_csv(index_label=False)),
    "csv, row numbers": File(FRAME.loc[ORDER].reset_index().to_csv()),
    "csv, spaces": File(FRAME.to_string()),
    "csv, a mark": File(FRAME.to_csv(lineterminator="\r\n"), "utf-8-sig"),
    "tsv, UTF-16": File(FRAME.to_csv(sep="\t"), "utf-16"),
    "csv, semicolons": File("Grenzen für März, 2024\n\n" + SEMICOLONS.replace("\n", "\n;;;;\n"), "cp1252"),
    "csv, declared": File("sep=;\n" + SEMICOLONS),
    "csv, from a paper": File(PAPER),
    "csv, long": File("What we know\n" + LONG.to_csv()),
    "csv, stacked": File(FRAME.stack().to_csv()),
    "csv, stacked and reset": File(FRAME.stack().reset_index().to_csv()),
    "stacked, saved and read": read(FRAME.stack().to_csv()),
    "csv, long, no header": File(LONG.to_csv(index=False, header=False)),
    "xlsx": File({"Sheet1": [["Bounds"], [], *([None, *row] for row in SHEET)], "About": [["From the pilot"]]}),
    "xlsx, a sheet for each": File({"upper": [[1, 1], [1, 1]], "Lower": SHEET}),
}

# A function stands for arguments that a pattern builds.
TWINS = {name: ({"lower": table}, LOWER) for name, table in BOUNDS.items()} | {
    "sparse": ({"fixed": SPARSE}, KNOWN),
    "some variables": ({"fixed": SPARSE.loc[[C, B, A], [A, B, C]]}, KNOWN),
    "a block": ({"fixed": pd.DataFrame({A: {B: 0.42, C: 0}})}, KNOWN),
    "sparse file": ({"fixed": File(SPARSE.to_csv())}, KNOWN),
    "sparse file, no labels": ({"fixed": File(SPARSE.to_csv(header=False, index=False))}, KNOWN),
    "sparse file, header alone": ({"fixed": File(SPARSE.to_csv(index=False))}, KNOWN),
    "blank values": ({"fixed": {(1, 0): ".42", (2, 0): 0, (3, 0): None, (3, 1): NAN}}, KNOWN),
    "long, blank values": ({"fixed": File(f"a,b,known\n{D},{A},\n{A},{B},.42\n{A},{C},0\n{D},{C},-\n")}, KNOWN),
    "three triples": ({"fixed": [(1, 0, 0.42), (2, 0, 0), (2, 1, None)]}, KNOWN),
    "one triple": ({"upper": [(A, B, 0.5)]}, {"upper": {(1, 0): 0.5}}),
    "a number as text": ({"lower": "0,1"}, {"lower": 0.1}),
    "infinite": ({"lower": -np.inf, "upper": np.full((4, 4), np.inf)}, {}),
    "a margin": ({"lower": R - 0.7, "upper": R + 0.7}, {"lower": (R - 0.7).clip(-1), "upper": (R + 0.7).clip(max=1)}),
    "letters": ({"groups": LETTERS.tolist()}, TIES),
    "ragged letters": ({"groups": [["x"], ["y", "-"], [None, "y ", "x"]]}, TIES),
    "letters in a frame": ({"groups": pd.DataFrame(LETTERS, NAMES, NAMES).loc[ORDER]}, TIES),
    "letters in a file": ({"groups": File("Ties\n" + pd.DataFrame(LETTERS, NAMES, NAMES).loc[ORDER].to_csv())}, TIES),
    "letters, no index_col": ({"groups": read(pd.DataFrame(LETTERS, NAMES, NAMES).loc[ORDER].to_csv())}, TIES),
    "labels in a file": ({"groups": File(pd.DataFrame(LABELS, NAMES, NAMES).loc[ORDER].to_csv())}, TIES),
    "labels in polars": (
        {"groups": pl.DataFrame(pd.DataFrame(LABELS, NAMES, NAMES).loc[ORDER, ORDER].to_dict("list"))},
        TIES,
    ),
    "labels by pair": ({"groups": {(A, B): "x", (C, D): "x", (A, C): 7, (B, D): 7}}, TIES),
    "pairs by label": ({"groups": {"x": [(A, B), (C, D)], "y": [(A, C), (B, D)]}}, TIES),
    "labels as triples": ({"groups": [(A, B, "x"), (C, D, "x"), (A, C, "y"), (B, D, "y")]}, TIES),
    "labels as numbered triples": ({"groups": [(1, 0, 1), (3, 2, 1), (2, 0, 2), (3, 1, 2)]}, TIES),
    "labels in a long file": ({"groups": File(f"a,b,tie\n{A},{B},x\n{C},{D},x\n{A},{C},y\n{B},{D},y\n")}, TIES),
    "signs as marks": (lambda _: signed(MARKS), SIGNED),
    "signs, ragged": (lambda _: signed([["+"], ["−", ""], ["0", None, "+"]]), SIGNED),
    "signs in a frame": (lambda _: signed(pd.DataFrame(MARKS, NAMES, NAMES).loc[ORDER, ORDER].where(BELOW)), SIGNED),
    "signs, dim - 1": (lambda _: signed(pd.DataFrame(SIGNS, NAMES, NAMES).where(BELOW).iloc[1:, :-1]), SIGNED),
    "signs, long": (lambda _: signed([(A, B, "+"), (C, A, "negative"), (C, D, 1)]), SIGNED),
    "signs by pair": (lambda _: signed({(0, 1): "+", (2, 0): -1, (2, 3): 1}), SIGNED),
    "signs in a file": (lambda tmp: signed(File(pd.DataFrame(MARKS, NAMES, NAMES).to_csv()).write(tmp)), SIGNED),
    "adjacency": (lambda _: {"fixed": graph(4, ADJACENCY + np.eye(4))}, CHAIN),
    "adjacency alone": (lambda _: {"fixed": graph(np.triu(ADJACENCY) > 0)}, CHAIN),
    "adjacency as lists": (lambda _: {"fixed": graph(4, ADJACENCY.tolist())}, CHAIN),
    "sparse adjacency": (lambda _: {"fixed": graph(4, scipy.sparse.csr_array(0.5 * ADJACENCY))}, CHAIN),
    "labelled adjacency": (lambda _: {"fixed": graph(NAMES, pd.DataFrame(ADJACENCY, NAMES, NAMES).loc[ORDER])}, CHAIN),
    "edge index": (lambda _: {"fixed": graph(4, torch.tensor([[0, 1, 2], [1, 2, 3]]))}, CHAIN),
    "edges as an array": (lambda _: {"fixed": graph(4, np.argwhere(ADJACENCY))}, CHAIN),
    "weighted edges": (lambda _: {"fixed": graph(NAMES, [(A, B, 0.3), (B, C, 2), (C, D, 1)])}, CHAIN),
    "edges in a frame": (lambda _: {"fixed": graph(NAMES, pd.DataFrame({"from": NAMES[1:], "to": NAMES[:-1]}))}, CHAIN),
    "edges in a file": (lambda tmp: {"fixed": graph(NAMES, File(f"x,y\n{A},{B}\n{B},{C}\n{C},{D}").write(tmp))}, CHAIN),
    "neighbours": (lambda _: {"fixed": graph(NAMES, {B: [A, C], D: [C]})}, CHAIN),
    "networkx": (lambda _: {"fixed": graph(ORDER, nx.path_graph(NAMES))}, CHAIN),
    "networkx alone": (lambda _: {"fixed": graph(nx.Graph([(2, 3), (2, 1), (0, 1)]))}, CHAIN),
    "networkx's edges": (lambda _: {"fixed": graph(4, nx.path_graph(4).edges)}, CHAIN),
    "blocks with spaces": (lambda _: {"groups": blocks(["x", "x ", " y", "y"])}, HALVES),
    "blocks of members": (lambda _: {"groups": blocks([[0, 1], (3, 2)])}, HALVES),
    "blocks of names": (lambda _: {"groups": blocks({"y": [D, C], "x": [A, B]})}, HALVES),
    "blocks by name": (lambda _: {"groups": blocks({C: 2, A: 1, D: 2, B: 1})}, HALVES),
    "blocks as tuples": (lambda _: {"groups": blocks([("x", 1), ("x", 1), ("x", 2), ("x", 2)])}, HALVES),
    "blocks in a file": (
        lambda tmp: {"groups": blocks(File(f"Key\nitem;scale\n{C};y\n{A};x\n{B};x\n{D};y\n").write(tmp))},
        HALVES,
    ),
}

COVARIANCE = R * np.outer([0.5, 0.9, 0.7, 1.2], [0.5, 0.9, 0.7, 1.2])
FROM_ONE = pd.DataFrame(R, [1, 2, 3, 4], [1, 2, 3, 4])
# The arguments, what they are read as, and the warning.
DOUBTS = {
    "zeros facing -1": ({"lower": np.where(BELOW.T, -1, 0)}, {"lower": 0}, "zeros facing one of -1, as at entry"),
    "zeros facing 1": ({"upper": np.where(BELOW.T, 1, 0)}, {"upper": 0}, "bounds of 0"),
    "-1 facing zeros": ({"lower": np.tril(-np.ones((4, 4)))}, {}, "means no bounds"),
    "zeros for blanks": ({"fixed": SPARSE.fillna(0)}, {"fixed": [0.42, 0, 0, 0, 0, 0]}, "nothing is free. A 0, as at"),
    "covariances": ({"lower": COVARIANCE}, {"lower": COVARIANCE[BELOW]}, "0.25 on its diagonal.*a covariance matrix"),
    "a factor": ({"upper": np.linalg.cholesky(R)}, {"upper": np.linalg.cholesky(R)[BELOW]}, "a Cholesky factor"),
    "from 1 and from 0": (
        {"lower": FROM_ONE, "upper": {(2, 1): 0.5}, "names": None},
        LOWER | {"upper": {(2, 1): 0.5}},
        "the integer 2 counts from 0, so it means the variable labelled '3'",
    ),
    "label 0": ({"groups": np.where(LABELS, LABELS - 1, NAN)}, {"groups": TIES["groups"][1:]}, "label 0 among blanks"),
    "labels by case": ({"groups": np.array(["", "x", "X"])[LABELS]}, TIES, "'x' and 'X'"),
    "series with other labels": ({"lower": pd.Series(R[BELOW], list("uvwxyz"))}, LOWER, "read by position"),
    "sorted series": ({"lower": pd.Series(R[BELOW]).sort_values()}, LOWER, "in the order of those numbers"),
    "another column": ({"upper": LONG.rename(columns={"r": "lower"})}, {"upper": R}, "from the column 'lower'"),
    "numbers from where": ({"upper": File("i,j,r\n2,1,.5")}, {"upper": {(2, 1): 0.5}}, "without a 0 or a 4"),
    "two edges": (
        lambda _: {"fixed": graph(4, np.array([[0, 1], [2, 3]]))},
        {"fixed": {(2, 0): 0, (2, 1): 0, (3, 0): 0, (3, 1): 0}},
        r"As an edge index it would mean \[\(0, 2\), \(1, 3\)\]",
    ),
}

ERRORS = {
    "semicolons": ({"fixed": read(FRAME.to_csv(sep=";"), index_col=0)}, "Read the file with sep=';'"),
    "tabs, no index_col": ({"fixed": read(FRAME.to_csv(sep="\t"))}, r"sep='\t'"),
    "a typo": (
        {"lower": edited(FRAME, C, B, "-0.2o")},
        "('Sleep', 'Stress') must be a number or a blank, but is '-0.2o'",
    ),
    "a typo, no labels": ({"lower": edited(FRAME, B, A, "high").to_numpy()}, "('Stress', 'Anxiety') must be a number"),
    "a typo in a file": ({"lower": File(edited(FRAME, A, B, "ns").to_csv())}, "('Anxiety', 'Stress') must be a number"),
    "a typo, long": ({"lower": File(f"a,b,r\n{A},{B},high\n{A},{C},.1\n")}, "('Anxiety', 'Stress') must be a number"),
    "brackets": ({"lower": edited(FRAME, C, A, "(.35)")}, "'(.35)': brackets may mean a minus sign"),
    "unknown label": ({"lower": FRAME.rename(index={B: "Stres"})}, "'Stres' is unknown; did you mean 'Stress'?"),
    "unknown label in a file": ({"lower": File(FRAME.rename(columns={A: "Anx"}).to_csv())}, "did you mean 'Anxiety'?"),
    "unknown name, long": ({"lower": [*TRIPLES, ("Slep", A, 0)]}, "unknown name 'Slep'; did you mean 'Sleep'?"),
    "label twice": ({"lower": FRAME.rename(index={B: "anxiety"})}, "for one variable: 'Anxiety' and 'anxiety'"),
    "no label": ({"lower": File(FRAME.rename(index={B: ""}).to_csv())}, "with no label, at position 2"),
    "mirrors differ": ({"lower": edited(FRAME, A, D, 0.2)}, "('Mood', 'Anxiety') is 0.1, but its mirror is 0.2"),
    "zero against a number": ({"lower": edited(FRAME, A, D, 0)}, "('Mood', 'Anxiety') is 0.1, but its mirror is 0.0"),
    "long, twice": ({"lower": [*TRIPLES, (B, A, 0.1)]}, "two values for entry ('Stress', 'Anxiety'): 0.42 and 0.1"),
    "long, no names": ({"lower": LONG, "names": None}, "pass names="),
    "long, two columns": (
        {"lower": LONG.rename(columns={"r": "x"}).assign(y=0)},
        "several columns of values (['x', 'y'])",
    ),
    "some variables, no names": ({"lower": FRAME.iloc[:3, :3], "names": None}, "pass names="),
    "numbers from where": ({"lower": pd.DataFrame(R).iloc[1:3, 1:3]}, "labelled [1, 2], and 1 is unknown"),
    "a smaller matrix": ({"lower": R[:3, :3]}, "lower has shape (3, 3)"),
    "a smaller triangle": ({"lower": np.tril(R[:3, :3])}, "lower has shape (3, 3)"),
    "a smaller identity": ({"fixed": np.eye(3)}, "fixed has shape (3, 3)"),
    "a label for each variable": ({"groups": ["x", "x", "y", "y"]}, "groups has shape (4,)"),
    "bare pairs of names": ({"groups": [(A, B), (B, C)]}, "each a list of pairs"),
    "infinite on the wrong side": ({"lower": np.inf}, "lower is inf for every entry"),
    "percentages": ({"upper": 100 * abs(R)}, "upper: entry ('Stress', 'Anxiety') is 42.0, outside [-1, 1]"),
    "no file": ({"lower": "bounds.csv"}, "neither a number nor the path of a file"),
    "empty file": ({"fixed": File("\n")}, "is empty"),
    "header alone": ({"fixed": File(",".join(["", *NAMES]))}, "no table"),
    "broken xls": (
        {"fixed": File("\xd0\xcf\x11\xe0\0\0\0\0" + "x" * 99, "latin-1")},
        "not a readable xls file",
    ),
    "picture": ({"fixed": File("\x89PNG\r\n\x1a\n\0\0\0\0" + "x" * 99, "latin-1")}, "not a CSV"),
    "broken workbook": ({"fixed": File("PK\x03\x04 and no more")}, "not a readable xlsx file"),
    "long file": ({"fixed": File("a,b,0\n" * 400_000)}, "too large: it has 399,999 rows"),
    "wide file": ({"fixed": File("0," * 5000)}, "too large: it has 5,001 columns"),
    "two sheets": ({"lower": File({"2023": SHEET, "2024": SHEET})}, "tables on the sheets ['2023', '2024']"),
    "a formula": ({"lower": File({"S": [*SHEET[:-1], [D, "=1/10", 0.15, 0.3, 1]]})}, "the formula in B5 has no value"),
    "a dash for a sign": (lambda _: signed([["", ""], ["—", ""]]), "may mean negative or blank"),
    "a dash among -1": (lambda _: signed([[1, "-", "-"], [-1, 1, "-"], [0, 1, 1]]), "so it may be a blank"),
    "in two blocks": (lambda _: blocks([[0, 1], [1, 2]]), "variable 1 is listed 2 times"),
}


def build(arguments, folder):
    arguments = arguments(folder) if callable(arguments) else arguments
    written = {name: value.write(folder) if isinstance(value, File) else value for name, value in arguments.items()}
    return bc.bounded_corr_cholesky(**{"dim": 4, "names": NAMES} | written)


def clean(arguments, dim=4):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bc.bounded_corr_cholesky(dim, **arguments)


@pytest.mark.parametrize(("given", "twin"), TWINS.values(), ids=TWINS)
def test_an_ordinary_table_equals_its_clean_twin(given, twin, tmp_path):
    assert build(given, tmp_path) == clean(twin)


@pytest.mark.parametrize(("given", "twin", "message"), DOUBTS.values(), ids=DOUBTS)
def test_a_doubtful_table_gets_a_warning_each_time(given, twin, message, tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match=message) as caught:
            assert build(given, tmp_path) == clean(twin)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("given", "message"), ERRORS.values(), ids=ERRORS)
def test_a_bad_table_is_refused_with_its_cause(given, message, tmp_path):
    with pytest.raises(ValueError, match=re.escape(message)):
        build(given, tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "dim - 1, labelled",
        "no index_col",
        "no header",
        "remarks",
        "labels last",
        "csv, labels last",
        "empty ends",
        "lists with labels",
        "csv, spaces",
    ]
    + ["csv, semicolons", "csv, from a paper", "csv, no corner", "xlsx", "title for a header"],
)
def test_a_matrix_supplies_the_names(name, tmp_path):
    constraint = build({"lower": BOUNDS[name], "names": None}, tmp_path)
    assert constraint == clean(LOWER) and constraint.names == tuple(NAMES)


@pytest.mark.parametrize(
    "names",
    [
        ["PA", "NA", "M", "None"],
        ["2021", "2019", "2020", "2022"],
        ["3", "1", "4", "2"],
        ["Größe", "Âge", "α", "$x$"],
        list("xyab"),
    ],
)
@pytest.mark.parametrize("argument", ["lower", "groups"])
def test_awkward_names_stay_names(names, argument, tmp_path):
    cells, twin = (R, LOWER) if argument == "lower" else (LETTERS, TIES)
    frame = pd.DataFrame(cells, names, names).iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
    long = frame.stack().to_csv(header=["value"], index_label=["a", "b"])
    for table in (frame, File(frame.to_csv()), File(frame.to_csv(index_label="item"), "utf-16"), File(long)):
        assert build({argument: table, "names": names}, tmp_path) == clean(twin)


def test_the_label_that_pandas_takes_for_missing_is_found(tmp_path):
    names = ["PA", "NA", "Sleep", "Mood"]
    frame = read(pd.DataFrame(R, names, names).to_csv(), index_col=0)
    assert build({"lower": frame, "names": None}, tmp_path).names == tuple(names)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Größe"), ("mac_roman", "Größe"), ("cp1251", "Сон"), ("cp932", "睡眠")]
)
def test_the_names_choose_the_code_page(encoding, name, tmp_path):
    table = File(FRAME.to_csv().replace(C, name), encoding)
    assert build({"lower": table, "names": [A, B, name, D]}, tmp_path) == clean(LOWER)


def test_a_file_is_read_again_when_it_changes(tmp_path):
    path = tmp_path / "known.csv"
    for value in (0.1, 0.2):
        path.write_text(f"{A},{B},{value}")
        assert build({"fixed": str(path)}, tmp_path) == clean({"fixed": {(1, 0): value}})


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**33)
    with pytest.raises(ValueError, match="too large: it has 8,589,934,592 bytes"):
        bc.bounded_corr_cholesky(4, tmp_path / "huge.csv")


@pytest.mark.parametrize("names", [["0", "1", "2"], ["2", "1", "3"], ["M", "N", "note"], ["i", "j", "value"]])
def test_a_whole_matrix_of_numbers_is_never_searched_for_another_layout(names):
    rng = np.random.default_rng(0)
    for _ in range(40):
        argument = rng.choice(["lower", "groups"])
        matrix = rng.choice([0, NAN, *([1, 2] if argument == "groups" else [-1, 0.3])], (3, 3))
        matrix = np.where(np.tri(3), matrix, matrix.T)
        twin = {argument: {(i, j): matrix[i, j] for i, j in [(1, 0), (2, 0), (2, 1)]}}
        for table in (matrix, pd.DataFrame(matrix, names), pd.DataFrame(matrix, names, names).iloc[::-1]):
            assert clean({argument: table}, dim=3) == clean(twin, dim=3)


def scrambled(matrix, names, rng, printed):
    """The table in another order, with some pairs typed only once, and labels and cells as people type them."""
    dim = len(names)
    once = np.triu(rng.random((dim, dim)) < rng.choice([0, 0.5, 1]), 1)
    side = rng.random((dim, dim)) < rng.choice([0, 0.5, 1])
    blank = rng.choice(["", "-", ".", "NA", "—"])
    cells = np.where((once & side) | (once & ~side).T, blank, np.vectorize(printed, otypes=[object])(matrix, blank))
    np.fill_diagonal(cells, rng.choice(["1", "", "—", "(.85)"]))
    rows, columns = ([rng.choice([name, name.upper(), f" {name} "]) for name in names] for _ in range(2))
    return pd.DataFrame(cells, rows, columns).iloc[rng.permutation(dim), rng.permutation(dim)]


@pytest.mark.parametrize("seed", range(effort(50, 150)))
def test_scrambled_tables(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(2, 9))
    names = [f"item {letter}" for letter in "abcdefgh"[:dim]]
    argument = rng.choice(["lower", "upper", "fixed", "groups"])
    values = rng.integers(1, 4, (dim, dim)) if argument == "groups" else rng.integers(-6, 7, (dim, dim)) / 100
    values = np.tril(np.where(rng.random((dim, dim)) < rng.choice([0.3, 0.9]), values, NAN), -1)
    values[1, 0] = NAN if argument == "fixed" else values[1, 0]
    matrix, style = values + values.T, rng.integers(4)

    def printed(value, blank):
        if np.isnan(value):
            return blank
        if argument == "groups":
            return "-xyz"[int(value)] if style % 2 else str(int(value))
        return [
            f"{value}",
            f"{value:.2f}**".replace("0.", ".").replace("-", "−"),
            f"{value}".replace(".", ","),
            f"{value:.0%}",
        ][style]

    frame = scrambled(matrix, names, rng, printed)
    separator, title = rng.choice(list(",;\t")), rng.choice(["", "Table 1\n\n"])
    tables = [
        frame,
        frame.reset_index(),
        frame.stack(),
        File(title + frame.to_csv(sep=separator), rng.choice(["utf-8", "utf-8-sig", "utf-16"])),
        File(title + frame.stack().to_csv(sep=separator, header=["value"], index_label=["first", "second"])),
    ]
    expected = bc.bounded_corr_cholesky(dim, **{argument: matrix})
    for table in tables:
        assert build({"dim": dim, argument: table, "names": names}, tmp_path) == expected
