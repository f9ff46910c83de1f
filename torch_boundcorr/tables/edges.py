"""Read a graph, in any of the forms that graphs are kept in."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..support.sizes import read_dim
from .cells import EDGE, is_empty
from .entries import EntryReader
from .forms import Grid, Pairs
from .layout import read_table
from .names import read_names
from .sources import is_sequence, load
from .standalone import read_standalone
from .variables import Variables, ordinal

__all__ = ["read_edges"]


def read_edges(variables: Any, edges: Any) -> tuple[EntryReader, Array]:
    """Return a reader for the variables, and whether an edge joins each entry."""
    if edges is None:
        if not _is_graph(variables):
            reader, table = read_standalone("edges", variables, EDGE)
            return reader, reader.values("edges", table, EDGE) > 0
        nodes, edges = list(variables.nodes), variables
        variables = len(nodes) if all(isinstance(node, numbers.Integral) for node in nodes) else nodes
    names = read_names(len(variables), variables, {}) if is_sequence(variables) else None
    reader = EntryReader(read_dim(variables if names is None else len(names)), names)
    if is_sequence(edges) and not hasattr(edges, "shape") and not _is_graph(edges):
        edges = list(edges)
    if (pairs := _listed(edges, reader)) is not None:
        return reader, np.isin(np.arange(reader.size), [reader.entry("edges", pair) for pair in pairs])
    table = read_table("edges", _as_table(edges, reader), EDGE, reader)
    if names is None:
        reader = EntryReader(reader.dim, read_names(reader.dim, None, {"edges": table}))
    return reader, reader.values("edges", table, EDGE, forms="a list of pairs, ") > 0


def _is_graph(value: Any) -> bool:
    return hasattr(value, "nodes") and hasattr(value, "edges")


def _listed(edges: Any, reader: EntryReader) -> list[Any] | None:
    """Return the edges as a list, or None if they are in a table."""
    if _is_graph(edges):
        for node in edges.nodes:
            reader.pair("edges", (node, node))
        return [(first, second) for first, second in edges.edges() if first != second]
    if isinstance(edges, Mapping):
        if any(isinstance(node, tuple) for node in edges):  # networkx's view of its edges, or a weight for each
            return list(edges) if all(isinstance(data, Mapping) for data in edges.values()) else None
        if all(isinstance(others, Mapping) for others in edges.values()):
            return None
        return [(node, other) for node, others in edges.items() for other in others if other != node]
    if not isinstance(edges, list):
        if getattr(edges, "ndim", 0) != 2 or not hasattr(edges, "tolist"):
            return None
        edges = edges.tolist()
    if not all(map(is_sequence, edges)):
        return edges
    rows, are_tuples = [list(edge) for edge in edges], all(isinstance(edge, (tuple, set, frozenset)) for edge in edges)
    lengths = set(map(len, rows))
    if lengths == {3} and all(isinstance(row[2], Mapping) for row in rows):  # networkx's edges(data=True)
        return [row[:2] for row in rows]
    if lengths == {2} and len(rows) == 2 and not are_tuples:
        return _two_by_two(rows, reader)
    if lengths <= {2}:
        return edges
    is_index = len(rows) == 2 and len(lengths) == 1 and not (are_tuples and lengths == {3})
    if is_index and not any(isinstance(cell, float) for row in rows for cell in row):
        return [(first, second) for first, second in zip(*rows, strict=True) if first != second]
    return None


def _two_by_two(rows: list[list[Any]], reader: EntryReader) -> list[Any] | None:
    by_row, by_column = ([tuple(pair) for pair in pairs] for pairs in (rows, zip(*rows, strict=True)))
    is_loop = [first == second for first, second in by_row]
    if reader.dim == 2 and (any(is_loop) or isinstance(rows[0][0], (float, bool))):
        return None
    if any(is_loop):
        return by_column
    if set(map(frozenset, by_row)) != set(map(frozenset, by_column)) and all(a != b for a, b in by_column):
        reader.caution(
            "edges",
            "layout",
            f"is 2 × 2, and its rows are read as the edges {by_row}. As an edge index it would mean {by_column}. "
            "Pass a list of tuples to say which",
        )
    elif reader.dim == 2 and by_row[0][0]:
        reader.caution("edges", "layout", f"is read as the edges {by_row}, not as an adjacency matrix")
    return by_row


def _as_table(edges: Any, reader: Variables) -> Any:
    """Return the edges as a table. A frame or file of two columns lists edges, with no value beside them."""
    grid = load("edges", edges, reader)
    if not isinstance(grid, Grid) or not all(isinstance(row, int) for row in grid.rows or ()):
        return grid
    rows = [cells for row in grid.cells if len(cells := [cell for cell in row if not is_empty(cell)]) > 1]
    is_matrix = any(label in reader for label in grid.columns or ()) or (reader.dim == 2 and len(rows) > 1)
    if is_matrix or set(map(len, rows)) != {2} or grid.cells.shape[1] > 2:
        return grid
    if grid.columns is None and not any(label in reader or ordinal(label) is not None for label in rows[0]):
        rows = rows[1:]
    return Pairs([(tuple(row), 1.0) for row in rows], "frame" if grid.origin == "array" else grid.origin)
