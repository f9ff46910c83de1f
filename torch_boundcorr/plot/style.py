"""What the pictures share: colours, and how names and numbers are written."""

import textwrap

from ..support.extras import require
from ..support.messages import shortened

__all__ = ["AS_TEXT", "BOUND", "DRAWS", "KNOWN", "pyplot", "wrapped", "written"]

pyplot = require("matplotlib.pyplot", extra="plot")

DRAWS, BOUND, KNOWN = "#2e6f9e", "#c0392b", "#4d4d4d"
#: These options keep a name such as $x$ from being typeset.
AS_TEXT = {"parse_math": False, "usetex": False}


def written(value: float, digits: int = 3) -> str:
    """Format a correlation, with as many more digits as it takes not to round to ±1."""
    while abs(value) != 1 and abs(float(f"{value:.{digits}g}")) == 1:
        digits += 1
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def wrapped(name: str, width: int) -> str:
    return "\n".join(textwrap.wrap(shortened(name, 3 * width), width))
