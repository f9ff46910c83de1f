"""One reader for every table.

`load` takes whatever the user holds to a `Grid` of cells, to `Pairs`, or to a scalar or vector. `lay_out` finds the
labels and the layout inside a grid. `EntryReader` then gives one value for each entry below the diagonal.
"""

from .cells import BOUND_ABOVE, BOUND_BELOW, CORRELATION, EDGE, SIGN, Kind, tie_kind
from .entries import EntryReader
from .files import snapshot
from .forms import Grid, Pairs, Table
from .layout import read_table
from .names import read_names
from .standalone import read_standalone
from .variables import Variables

__all__ = [
    "BOUND_ABOVE",
    "BOUND_BELOW",
    "CORRELATION",
    "EDGE",
    "SIGN",
    "EntryReader",
    "Grid",
    "Kind",
    "Pairs",
    "Table",
    "Variables",
    "read_standalone",
    "read_names",
    "read_table",
    "snapshot",
    "tie_kind",
]
