"""The fixed part of `AutoRecentred`: where each site lies in its vector, its whitening and its pseudo-observations.

All of it is stored as tensors, whose names and meaning later releases must keep.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...constraints import structured_part
from ...engine.compiler.graph import bytes_of
from ...mcmc.pilot import Pilot
from ...mcmc.recentring import Effects, Pseudo
from ...support.formats import FORMAT, require_known_format

__all__ = ["Frame", "OtherModelError", "SiteLayout", "describe_support", "tensors_of"]


class OtherModelError(ValueError):
    def __init__(self, difference: str) -> None:
        super().__init__(
            f"the guide was set up for another model, or for other groups: {difference}. Make a new guide. To predict "
            "for new groups, pass Predictive the guide's draws without their sites"
        )


class SiteLayout(NamedTuple):
    name: str
    #: The shape of the site's coordinates, for all its rows, and the name of their dtype.
    shape: list[int]
    dtype: str
    #: The result of `describe_support`, and for a prior from this package the method of its map.
    support: str
    method: str | None
    #: The size of each block, for a site of effects, and otherwise None.
    block: int | None


def describe_support(support: Any) -> str:
    """Describe a support well enough to tell another model's from it. A constraint's method does not count."""
    if (ours := structured_part(support)) is not None:
        structure = ours._structure
        return f"{type(ours).__name__}({ours.dim}, {hashlib.sha256(structure._key).hexdigest()[:8]})"
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return type(support).__name__.lstrip("_")


def tensors_of(pilot: Pilot, supports: Mapping[str, Any], others: list[str]) -> dict[str, Tensor]:
    """Return the tensors of a `Frame`. Its vector has the ordinary sites first, and then the effects in turn."""
    target, metric = pilot.target, pilot.metric
    blocks, by_name = {own.name: own.dim for own in target.effects}, {site.name: site for site in target.sites}
    sites = [site for site in target.sites if site.name not in blocks] + [by_name[name] for name in blocks]
    order = np.concatenate([np.arange(site.place.start, site.place.stop) for site in sites])
    new_places = np.argsort(order)
    layouts = [
        SiteLayout(
            name=site.name,
            shape=list(site.shape),
            dtype=str(site.dtype).removeprefix("torch."),
            support=describe_support(supports[site.name]),
            method=None if site.constraint is None else site.constraint.method,
            block=blocks.get(site.name),
        )
        for site in sites
    ]
    text = json.dumps({"format": FORMAT, "sites": [layout._asdict() for layout in layouts], "others": others})
    arrays = {
        "layout": np.frombuffer(text.encode(), np.uint8),
        "origin": pilot.origin[order],
        "scale": metric.scale[order],
        "axes": metric.axes.astype(float),
        "gains": metric.gains,
        "spanned": new_places[metric.spanned()],
        "unused": new_places[target.unused],
        "first_sds": pilot.sds[order],
    }
    tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
    for number, effects in enumerate(target.effects):
        tensors |= {f"effects{number}_{name}": values for name, values in effects.pseudo._asdict().items()}
    return tensors


class Frame:
    """The guide's coordinates, in which a point is origin + scale·(y + axesᵀ·(gains·(axes·y)))."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = {name: own.double() if own.is_floating_point() else own for name, own in tensors.items()}
        layout = json.loads(bytes_of(tensors["layout"]))
        require_known_format(layout)
        self.sites = {site["name"]: SiteLayout(**site) for site in layout["sites"]}
        #: The names of the model's other sample sites, such as its observations.
        self.others: list[str] = layout["others"]
        self.sizes = [math.prod(site.shape) for site in self.sites.values()]
        self.num_ordinary = sum(math.prod(site.shape) for site in self.sites.values() if site.block is None)
        self.effects: dict[str, Effects] = {}
        for site in (site for site in self.sites.values() if site.block is not None):
            pseudo = Pseudo(*(self.tensors[f"effects{len(self.effects)}_{name}"] for name in Pseudo._fields))
            num_groups, dim = pseudo.pulls.shape
            self.effects[site.name] = Effects(site.name, num_groups, dim, len(pseudo.origin))
            self.effects[site.name].set_pseudo(pseudo)
        digest = hashlib.sha256(bytes_of(tensors["layout"]) + bytes_of(tensors["origin"].float())).digest()
        #: These numbers tell this frame from any other.
        self.stamp = [float(byte) for byte in digest[:8]]
        self._log_volume = float(self.tensors["scale"].log().sum() + self.tensors["gains"].log1p().sum())

    def require_same_sites(self, other: "Frame") -> None:
        """Refuse a frame whose sites are not these. Its maps and its fit may differ."""
        for name in sorted(self.sites.keys() | other.sites.keys()):
            if name not in self.sites or name not in other.sites:
                raise OtherModelError(f"only one of the two has the latent site {name!r}")
            for field in ("shape", "support", "block"):
                own, stored = getattr(self.sites[name], field), getattr(other.sites[name], field)
                if own != stored:
                    raise OtherModelError(f"the site {name!r} has the {field} {own}, not {stored}")

    def point_at(self, y: Tensor) -> Tensor:
        axes, gains, spanned = (self.tensors[name] for name in ("axes", "gains", "spanned"))
        if len(gains):
            y = y.index_add(-1, spanned, (y[..., spanned] @ axes.T * gains) @ axes)
        return self.tensors["origin"] + self.tensors["scale"] * y

    def log_factor(self, point: Tensor) -> Tensor:
        """Return what the guide's log density has besides that of y.

        That is the whitening's log-det, less a standard normal density for each coordinate that ``obs_mask`` leaves
        without any. The model's own samplers give them the same.
        """
        unused = point[..., self.tensors["unused"]]
        return (unused.square() + math.log(2 * math.pi)).sum(-1) / 2 - self._log_volume

    def split(self, point: Tensor) -> dict[str, Tensor]:
        """Return each site's coordinates, flat."""
        return dict(zip(self.sites, point.split(self.sizes, dim=-1), strict=True))
