"""The version of everything that users store: pickles and state dicts."""

from collections.abc import Mapping
from typing import Any

__all__ = ["FORMAT", "require_known_format"]

#: The format covers the stored fields and the meaning of each map's coordinates. A change to either needs a migration.
FORMAT = 1


def require_known_format(state: Mapping[str, Any]) -> None:
    if state.get("format") != FORMAT:
        raise ValueError(
            f"this was saved in format {state.get('format')!r}, but this release of torch_boundcorr "
            f"reads format {FORMAT}: upgrade torch_boundcorr"
        )
