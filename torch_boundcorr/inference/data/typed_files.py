"""Read the files that know their columns' names and types: parquet, SPSS and Stata."""

import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from ...support.extras import require
from ...tables.files import DATA_LIMITS, File, require_small, require_small_grid
from .columns import Labelled

__all__ = ["arrow_columns", "read_typed_file"]

_MAX_UNPACKED = 3 * DATA_LIMITS.size
# Stata's and SPSS's formats of dates. pyreadstat leaves those for weeks, months, quarters and years as numbers.
_DATE_FORMAT = re.compile(r"%-?(t[a-zA-Z]|d).*|(MOYR|QYR|WKYR|[AEJS]?DATE(TIME)?|YMDHMS)[\d.]*")


def read_typed_file(file: File) -> dict[str, Any] | None:
    """Return a file's columns by name, or None for a file of another kind.

    Its size is checked before it is unpacked.
    """
    where, start = f"data: {file.path}", file.content[:100]
    if start.startswith(b"PAR1") and b"\0" in file.content[:1000]:
        return _read_parquet(where, file)
    if start.startswith((b"$FL2", b"$FL3")):
        return _read_labelled(where, file, "SPSS", "read_sav")
    is_old_stata = b"\0" in start[:4] and start[0] in range(104, 116) and start[1] in (1, 2)
    if start.startswith(b"<stata_dta>") or is_old_stata:
        return _read_labelled(where, file, "Stata", "read_dta")
    return None


@contextmanager
def _reading(where: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged file can raise nearly anything
        raise ValueError(f"{where} is not a readable {kind} file: {error}") from None


def _read_parquet(where: str, file: File) -> dict[str, Any]:
    pyarrow, parquet = (require(name, extra="tables") for name in ("pyarrow", "pyarrow.parquet"))
    with _reading(where, "parquet"):
        about = parquet.read_metadata(pyarrow.BufferReader(file.content))
    require_small_grid(where, about.num_rows, about.num_columns, DATA_LIMITS)
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(j) for group in groups for j in range(about.num_columns)]
    require_small(where, sum(chunk.num_values for chunk in chunks), DATA_LIMITS.cells, "cells")
    require_small(where, sum(chunk.total_uncompressed_size for chunk in chunks), _MAX_UNPACKED, "bytes unpacked")
    # As dictionaries, texts that repeat take no more room than they do in the file.
    text_types = pyarrow.string(), pyarrow.large_string(), pyarrow.binary(), pyarrow.large_binary()
    with _reading(where, "parquet"):
        texts = [
            field.name for field in parquet.read_schema(pyarrow.BufferReader(file.content)) if field.type in text_types
        ]
        table = parquet.ParquetFile(pyarrow.BufferReader(file.content), read_dictionary=texts).read(use_threads=False)
        declared = _dictionary_fields(pyarrow, about.metadata or {})
    columns = arrow_columns(table)
    for name in (set(texts) & set(columns)) - set(declared):
        columns[name] = columns[name].astype(object)
    for name in set(declared) & set(columns):
        columns[name] = _as_categories(columns[name], declared[name])
    return columns


def _dictionary_fields(pyarrow: Any, metadata: dict[bytes, bytes]) -> dict[str, bool]:
    """Find the columns that were saved as categories, and whether each is ordered. Parquet's own types omit this."""
    if b"ARROW:schema" not in metadata:
        return {}
    schema = pyarrow.ipc.read_schema(pyarrow.BufferReader(base64.b64decode(metadata[b"ARROW:schema"])))
    return {field.name: field.type.ordered for field in schema if pyarrow.types.is_dictionary(field.type)}


def _as_categories(cells: Any, is_ordered: bool) -> Any:
    if hasattr(cells, "cat"):
        return cells
    cells = cells.astype("category")
    return cells.cat.as_ordered() if is_ordered else cells


def arrow_columns(table: Any) -> dict[str, Any]:
    """Return a table's columns as pandas would, without the index that pandas may have saved in it."""
    saved = table.schema.pandas_metadata or {}
    index = saved.get("index_columns", ())
    if len(set(table.schema.names)) < table.num_columns:
        raise ValueError(f"data has two columns of one name, among {table.schema.names}")
    columns = {name: table[name].to_pandas() for name in table.schema.names if name not in index}
    for column in saved.get("columns", ()):
        if column.get("pandas_type") == "categorical" and (name := column.get("field_name")) in columns:
            columns[name] = _as_categories(columns[name], (column.get("metadata") or {}).get("ordered", False))
    return columns


def _read_labelled(where: str, file: File, kind: str, function: str) -> dict[str, Any]:
    """Read an SPSS or Stata file. pyreadstat turns the file's own missing codes into NaN."""
    read = getattr(require("pyreadstat", extra="tables"), function)
    with _reading(where, kind):
        _, about = read(file.path, metadataonly=True)
    width = max(about.number_columns, 1)
    row_bytes = max(sum(max(size, 8) for size in about.variable_storage_width.values()), 1)
    require_small_grid(where, about.number_rows or 0, width, DATA_LIMITS)
    require_small(where, (about.number_rows or 0) * row_bytes, _MAX_UNPACKED, "bytes unpacked")
    most = min(DATA_LIMITS.rows, DATA_LIMITS.cells // width, _MAX_UNPACKED // row_bytes)
    with _reading(where, kind):  # a file need not state its length
        frame, about = read(file.path, row_limit=0 if about.number_rows else most + 1)
    require_small(where, len(frame), most, "rows")
    return {name: _with_labels(name, cells, about) for name, cells in frame.items()}


def _with_labels(name: str, cells: Any, about: Any) -> Any:
    """Keep what the file says of a column of numbers: its labels, its level of measurement, and any date format."""
    labels, measure = about.variable_value_labels.get(name, {}), about.variable_measure.get(name)
    if _DATE_FORMAT.fullmatch(about.original_variable_types.get(name) or ""):
        measure = "date"
    is_text = any(isinstance(code, str) for code in labels) and not any(isinstance(code, Real) for code in labels)
    if is_text or not (labels or measure in ("nominal", "date")):
        return cells
    if cells.dtype.kind not in "iuf" and not all(isinstance(cell, Real) for cell in cells.dropna()):
        return cells
    numbered = {float(code): label for code, label in labels.items() if isinstance(code, Real)}
    return Labelled(cells.to_numpy(np.float64, na_value=np.nan), numbered, measure)
