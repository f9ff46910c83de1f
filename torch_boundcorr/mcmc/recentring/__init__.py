"""Coordinates in which normal effects are nearly independent of their scales, however many rows each group has.

A group has effects b ~ N(m, S·Sᵀ). Let the rest of the density act on b like a normal *pseudo-observation*,
exp(hᵀb − ½·bᵀHb). The sampler then moves u, where

    P = I + Sᵀ·H·S = R·Rᵀ        z = R⁻ᵀ·(R⁻¹·Sᵀ·(h − H·m) + u)        b = m + S·z

This is a change of coordinates, so it is exact for any h and any positive semidefinite H, and a poor fit costs only
speed. H = 0 is the non-centred form, and a large H is the centred one. The idea is Tan's (arXiv:1805.07267).
"""

from .effects import Effects, RecentringError
from .fitting import fit_effects, given
from .pseudo import Pseudo
from .sites import Recentring, blocks_of, effects_in

__all__ = ["Effects", "Pseudo", "Recentring", "RecentringError", "blocks_of", "effects_in", "fit_effects", "given"]
