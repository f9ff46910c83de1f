"""A pandas frame that prints in full. Importing this needs pandas."""

from typing import Any

import pandas

__all__ = ["WholeFrame"]

# A browser stalls on many more.
_MAX_HTML_ROWS = 5000


def _shown(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 10 else f"{value:.0f}"


class WholeFrame(pandas.DataFrame):
    """A frame that prints in full without changing pandas' display options. Pickles name this class and its module."""

    @property
    def _constructor(self) -> Any:
        return WholeFrame

    def _formatters(self) -> dict[str, Any]:
        """Return formatters for the columns of `compare`, which span many orders of magnitude."""
        formats = {"bayes_factor": "{:.3g}", "log_bayes_factor": "{:.3f}", "probability": "{:.3g}"}
        return {name: text.format for name, text in formats.items() if name in self.columns}

    def __repr__(self) -> str:
        return self.to_string(float_format=_shown, formatters=self._formatters())

    def _repr_html_(self) -> str:
        return self.to_html(max_rows=_MAX_HTML_ROWS, float_format=_shown, formatters=self._formatters())
