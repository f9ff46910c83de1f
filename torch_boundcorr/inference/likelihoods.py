"""The likelihoods of `fit` in plain torch, up to constants. `inference.kernels` has their compiled twins."""

import math

import numpy as np
import torch
from torch import Tensor

from ..ordinal.ghk import ghk
from .data.forms import Cells, Clusters, Summary

__all__ = ["cluster_correction", "normal_likelihood", "ordinal_likelihood"]


def _seen_blocks(matrices: Tensor, is_seen: Tensor) -> Tensor:
    """Return the matrices with a row and a column of the identity for each cell that is not seen."""
    return matrices * (is_seen[..., None] & is_seen[..., None, :]) + (~is_seen).double().diag_embed()


def normal_likelihood(summary: Summary, factor: Tensor, log_scales: Tensor, coefficients: Tensor) -> Tensor:
    """Return the log likelihood of normal rows. Each pattern of gaps has the normal law of the cells that it sees."""
    rows, design, counts = map(torch.from_numpy, (summary.rows, summary.design, summary.counts))
    is_seen = torch.from_numpy(~summary.is_missing)
    scores = (rows - design @ coefficients) / log_scales.exp()
    if is_seen.all():
        roots = factor[None]
        white = torch.linalg.solve_triangular(factor, scores.T, upper=False)
    else:
        roots = torch.linalg.cholesky_ex(_seen_blocks(factor @ factor.T, is_seen)).L
        pattern = np.arange(len(counts)).repeat(np.diff(summary.starts))
        white = torch.linalg.solve_triangular(roots[pattern], (scores * is_seen[pattern])[..., None], upper=False)
    log_dets = (roots.diagonal(dim1=1, dim2=2).log() + is_seen * log_scales).sum(-1)
    return -counts @ log_dets - white.square().sum() / 2


def cluster_correction(
    clusters: Clusters, summary: Summary, factor: Tensor, log_scales: Tensor, slopes: Tensor
) -> Tensor:
    """Return what integrating out the clusters' means adds. `inference.kernels.clusters` has the formula."""
    dim, is_seen = len(factor), torch.from_numpy(~summary.is_missing)
    root = log_scales.exp()[:, None] * factor
    precisions = torch.linalg.inv_ex(_seen_blocks(root @ root.T, is_seen)).inverse * is_seen[..., None]
    residuals = torch.from_numpy(clusters.sums) - torch.from_numpy(clusters.control_sums) @ slopes
    total = factor.new_zeros(())
    for kind, copies in enumerate(clusters.copies.tolist()):
        parts = slice(*clusters.part_starts[kind : kind + 2])
        own = precisions[clusters.patterns[parts]]
        information = (torch.from_numpy(clusters.sizes[parts])[:, None, None] * own).sum(0)
        kind_root = torch.linalg.cholesky_ex(_seen_blocks(information, information.diagonal() != 0)).L
        sums = residuals[slice(*clusters.sum_starts[kind : kind + 2])].view(-1, len(own), dim)
        white = torch.linalg.solve_triangular(kind_root, torch.einsum("pij,cpj->ic", own, sums), upper=False)
        total = total + white.square().sum() / 2 - copies * kind_root.diagonal().log().sum()
    return total


def ordinal_likelihood(
    cells: Cells, factor: Tensor, log_scales: Tensor, means: Tensor, slopes: Tensor, cutpoints: Tensor, latents: Tensor
) -> Tensor:
    """Return each row's log weight, which averages to its likelihood over standard normal latents."""
    values, continuous = torch.from_numpy(cells.values.T), len(cells.values)
    effects = torch.from_numpy(cells.controls.T) @ slopes[:, cells.order]
    is_seen = ~values.isnan()
    scores = (values.nan_to_num() - means - effects[:, :continuous]) / log_scales.exp()
    scores = torch.where(is_seen, scores, -math.inf)
    ends = torch.cat([cutpoints.new_tensor([-math.inf, math.inf]), cutpoints])
    low = torch.cat([scores, ends[cells.below.T.astype(int)] - effects[:, continuous:]], -1)
    high = torch.cat([scores, ends[cells.above.T.astype(int)] - effects[:, continuous:]], -1)
    root = torch.linalg.cholesky_ex(factor[cells.order] @ factor[cells.order].T).L
    by_cell = torch.nn.functional.pad(latents, (0, 1))[cells.latent.T]
    log_weights, _ = ghk(low, high, by_cell, root, continuous)
    return log_weights - (is_seen * log_scales).sum(-1)
