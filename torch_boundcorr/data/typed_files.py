"""Read the files that know their columns' names and types: parquet, SPSS and Stata."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..support.extras import require
from ..tables.files import DATA_LIMITS, File, require_small, require_small_grid
from .columns import Labelled

__all__ = ["arrow_columns", "read_typed_file"]

_MAX_UNPACKED = 3 * DATA_LIMITS.size


def read_typed_file(file: File) -> dict[str, Any] | None:
    """The columns by name, or None for a file of another kind. Its size is checked before it is unpacked."""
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
    return arrow_columns(table)


def arrow_columns(table: Any) -> dict[str, Any]:
    """Without the index that pandas may have saved in it."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    if len(set(table.schema.names)) < table.num_columns:
        raise ValueError(f"data has two columns of one name, among {table.schema.names}")
    return {name: table[name].to_pandas() for name in table.schema.names if name not in index}


def _read_labelled(where: str, file: File, kind: str, function: str) -> dict[str, Any]:
    """pyreadstat makes the file's own missing codes NaN."""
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
    return {
        name: _with_labels(cells, about.variable_value_labels.get(name, {}), about.variable_measure.get(name))
        for name, cells in frame.items()
    }


def _with_labels(cells: Any, labels: dict[Any, str], measure: str | None) -> Any:
    """A column holds categories if each of its values has a label, unless the file calls it a scale."""
    if not labels or measure == "scale" or any(isinstance(cell, str) for cell in cells.head(1)):
        return cells
    codes = cells.to_numpy(np.float64, na_value=np.nan)
    occurring = np.unique(codes[~np.isnan(codes)]).tolist()
    if not set(occurring) <= set(labels):
        return cells
    return Labelled(codes, {code: labels[code] for code in occurring}, is_nominal=measure == "nominal")
