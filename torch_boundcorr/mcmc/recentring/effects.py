"""One site's change of coordinates, in plain torch. This is its definition, which `kernel` repeats."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...engine.tracing.calls import by_routines
from .pseudo import Pseudo

__all__ = ["Effects", "Mapped", "RecentringError"]


class RecentringError(Exception):
    """The effects cannot be recentred, and must be sampled as they are written. The message is a clause."""


class Mapped(NamedTuple):
    """What the change of coordinates gives for each group."""

    values: Tensor
    #: These are zᵀz, and −Σ log R[i,i].
    squares: Tensor
    log_shrinkage: Tensor
    #: This is b if u was given, and u if b was. No gradient flows through it.
    converted: Tensor


class Effects:
    """A site of normal effects in ``num_groups`` blocks of ``dim``, with its current pseudo-observations."""

    def __init__(self, name: str, num_groups: int, dim: int, num_sources: int) -> None:
        self.name, self.num_groups, self.dim, self.num_sources = name, num_groups, dim, num_sources
        self.pseudo = Pseudo.none(num_groups, dim, num_sources)
        #: While this is true, the site's coordinates are its values, and its prior is left out of the density.
        self.is_given = False
        #: Whether the last fit found that moving one group changes the slopes of others.
        self.are_coupled = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    @cached_property
    def _kernel(self) -> Any:
        from .kernel import Kernel

        kernel = Kernel(self.num_groups, self.dim, self.num_sources)
        kernel.load(self.pseudo)
        kernel.set_given(self.is_given)
        return kernel

    def set_pseudo(self, pseudo: Pseudo) -> None:
        """Take a new fit. Compiled code that calls the kernel has it at once."""
        self.pseudo = pseudo
        if "_kernel" in vars(self):
            self._kernel.load(pseudo)

    def stop_following(self, sources: slice) -> None:
        """Take some sources out of the fit for good."""
        pseudo = self.pseudo
        is_dense, is_sparse = (
            (sources.start <= own) & (own < sources.stop) for own in (pseudo.dense_sources, pseudo.sparse_sources)
        )
        if (
            pseudo.dense_couplings[is_dense].any()
            or pseudo.sparse_couplings[is_sparse].any()
            or pseudo.rates[sources].any()
        ):
            pseudo.dense_couplings[is_dense] = pseudo.sparse_couplings[is_sparse] = pseudo.rates[sources] = 0
            self.set_pseudo(pseudo)

    def set_given(self, is_given: bool) -> None:
        self.is_given = is_given
        if "_kernel" in vars(self):
            self._kernel.set_given(is_given)

    def map(self, u: Tensor, means: Tensor, roots: Tensor, sources: Tensor, groups: Tensor | None = None) -> Mapped:
        """Take u to the effects. ``roots`` has S for each group, or one for all. ``groups`` may pick a minibatch."""
        if groups is None:
            shapes = [u.shape, u.shape[:1], u.shape[:1], u.shape]
            found = by_routines(lambda: self._kernel.routines(len(roots)), shapes, u, means, roots, sources)
            if found is not None:
                values, squares, log_shrinkage, converted = found
                return Mapped(values, squares, log_shrinkage, converted.detach())
        weight, pulls = self.pseudo.at(sources)
        curvatures = self.pseudo.curvatures
        if groups is not None:
            curvatures, pulls = curvatures[groups], pulls[groups]
        roots = roots.tril()
        identity = torch.eye(self.dim, dtype=u.dtype, device=u.device)
        factors = torch.linalg.cholesky_ex(identity + weight * (roots.mT @ curvatures @ roots)).L
        residuals = weight * (pulls - _times(curvatures, means))
        shifts = _solve(factors, _times(roots.mT, residuals), upper=False)
        if self.is_given:
            converted = _times(factors.mT, _solve(roots, u - means, upper=False)) - shifts
            return Mapped(u, u.new_zeros(len(u)), u.new_zeros(len(u)), converted.detach())
        z = _solve(factors.mT, shifts + u, upper=True)
        values = means + _times(roots, z)
        return Mapped(values, z.square().sum(-1), -factors.diagonal(0, -2, -1).log().sum(-1), values.detach())


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _solve(triangles: Tensor, vectors: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangles, vectors[..., None], upper=upper)[..., 0]
