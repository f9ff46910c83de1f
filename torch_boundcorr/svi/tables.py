"""The tables by which Python tells the compiled training loop where everything is."""

from typing import Any, NamedTuple

import numpy as np

from ..support.dtypes import Array

__all__ = ["ADAM", "COPY", "Loop"]

#: A row copies a parameter's storage, at its address, into the workspace's scratch memory.
COPY = np.dtype([("address", "i8"), ("is_double", "?"), ("start", "i8"), ("size", "i8")], align=True)
#: A row has the state and the settings of one parameter's Adam or ClippedAdam.
ADAM = np.dtype(
    [
        # These fields are addresses. The largest second moments have one only under AMSGrad, and otherwise 0.
        *[(name, "i8") for name in ("values", "grad", "first_moments", "second_moments", "largest_moments")],
        ("size", "i8"),
        ("gradient_start", "i8"),
        *[(name, "f8") for name in ("step", "lr", "lr_decay", "beta1", "beta2", "eps", "sign")],
        *[(name, "f8") for name in ("weight_decay", "decoupled_decay", "clip_norm", "clip_value", "centring")],
        ("is_double", "?"),
        ("corrects_eps", "?"),
    ],
    align=True,
)


class Loop(NamedTuple):
    """The arrays and addresses that the compiled training loop reads and writes."""

    link: Any
    scratch: Array
    outputs: Array
    guards: Array
    failures: Array
    copies: Array
    #: The table of `ADAM` rows. It is empty if the caller makes the update.
    adam: Array
    #: A row has one step's noise: an entry for each of ``noise_places``, and then the uniforms for the shuffles.
    noise: Array
    noise_places: Array
    shuffles: Array
    #: Each step's loss, and the sum over steps of the parameters, laid out as their gradients are in ``outputs``.
    losses: Array
    sums: Array
    #: How many steps the last call made, as an array of one.
    num_done: Array
