"""The same problems, solved by CVXPY from a structure's own arguments."""

import cvxpy as cp
import numpy as np


def allowed(arguments, floor=0.0):
    """A variable and its conditions, for a `random_structure`."""
    dim = arguments["dim"]
    matrix, (i, j) = cp.Variable((dim, dim), symmetric=True), np.tril_indices(dim, -1)
    values, known, labels = matrix[i, j], np.flatnonzero(~np.isnan(arguments["fixed"])), arguments["groups"][i, j]
    conditions = [cp.diag(matrix) == 1, matrix >> floor * np.eye(dim)]
    conditions += [values >= arguments["lower"], values <= arguments["upper"]]
    conditions += [values[known] == arguments["fixed"][known]] if len(known) else []
    ties = [np.flatnonzero(labels == label) for label in set(labels) - {0}]
    return matrix, conditions + [values[tie[1:]] == values[tie[0]] for tie in ties if len(tie) > 1]


def optimum(objective, matrix, conditions):
    problem = cp.Problem(objective, conditions)
    problem.solve(cp.SCS, eps=1e-10, max_iters=200_000)
    assert problem.status == "optimal"
    return matrix.value
