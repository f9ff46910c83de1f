"""Run the programs in ``programs/`` with CmdStan, whose folder the environment variable CMDSTAN names."""

import hashlib
import json
import os
import resource
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
import torch

import torch_boundcorr as bc
from torch_boundcorr.engine.sampler.diagnostics import diagnostics
from torch_boundcorr.support.dtypes import Array

PROGRAMS = Path(__file__).with_name("programs")


class Result(NamedTuple):
    #: Of shape (chain, draw, pair).
    draws: Array
    seconds: float
    gradients: int
    divergences: int

    @property
    def speed(self) -> float:
        """The least effective draws of any correlation for each CPU second."""
        return float(diagnostics(self.draws).effective.min() / self.seconds)


def build(name: str, paper: Path | None = None, is_tuned: bool = True) -> Path:
    """The executable, which is kept for later runs. Given the paper's LaTeX source, it has the appendix's map."""
    functions = (PROGRAMS / "factor.stanfunctions").read_text() + (_appendix(paper) if paper else "")
    source = (PROGRAMS / f"{name}.stan").read_text().replace("#include factor.stanfunctions", functions)
    if paper:
        source = source.replace("mapped = bounded_factor(x, dim, lb, 1)", "mapped = (by_appendix_lp(x, dim, lb, 1), 0)")
    program = Path(tempfile.gettempdir(), f"{name}_{hashlib.sha256(source.encode()).hexdigest()[:12]}_{int(is_tuned)}")
    if not program.exists():
        program.with_suffix(".stan").write_text(source)
        flags = ["STAN_CPP_OPTIMS=true", "STAN_NO_RANGE_CHECKS=true", "CXXFLAGS_OPTIM=-march=native"]
        command = ["make", "-C", os.environ["CMDSTAN"], "PRECOMPILED_HEADERS=false", *flags * is_tuned, str(program)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return program


def start_at(correlations: Array, lower: float) -> Array:
    """The programs' x for a matrix near the sample's. From a random start they meet dead ends."""
    dim = len(correlations)
    constraint = bc.bounded_corr_cholesky(dim, lower, method="sequential")
    inside = bc.bounded_corr_cholesky(dim, lower + 0.02)
    x = torch.distributions.biject_to(constraint).inv(
        bc.nearest(torch.tensor(correlations), inside, min_eigenvalue=0.01)
    )
    return x.numpy()


def run(
    program: Path, data: dict[str, Any], start: dict[str, Any], draws: int, chains: int, seed: int, kept: str = r"^c\."
) -> Result:
    """Run with Stan's defaults, which take 1,000 steps of warm-up. ``kept`` matches the columns to return."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("data", data), ("start", start)):
            Path(folder, f"{name}.json").write_text(json.dumps(values, default=np.ndarray.tolist))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        arguments = f"sample num_samples={draws} data file=data.json init=start.json random seed={seed}".split()
        commands = [[str(program), f"id={k}", *arguments, "output", f"file={k}.csv"] for k in range(1, chains + 1)]
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(subprocess.run, cwd=folder, check=True, capture_output=True), commands))
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        tables = [pandas.read_csv(Path(folder, f"{k}.csv"), comment="#") for k in range(1, chains + 1)]
    return Result(
        np.stack([table.filter(regex=kept).to_numpy() for table in tables]),
        after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
        *(int(sum(table[name].sum() for table in tables)) for name in ("n_leapfrog__", "divergent__")),
    )


def _appendix(paper: Path) -> str:
    """The functions in the appendix of the paper's LaTeX source, behind the signature that the programs call."""
    listing = paper.read_text().partition("functions {")[2].partition(" data {")[0].rpartition("}")[0]
    return (
        listing
        + """
    matrix by_appendix_lp(vector x, int dim, real lb, real ub) {
      vector[dim - 1] first;
      vector[choose(dim - 1, 2)] off;
      for (i in 2:dim) first[i - 1] = x[choose(i - 1, 2) + 1];
      for (i in 3:dim) off[choose(i - 2, 2) + 1:choose(i - 1, 2)] = x[choose(i - 1, 2) + 2:choose(i, 2)];
      return cholesky_corr_constrain_lp(first, off, lb, ub);
    }
    """
    )
