"""Solvers for the linear equations of a large Markov chain, on which sweeps converge too slowly."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csgraph, diags_array, linalg

from rhltl_gym.base import limits
from rhltl_gym.base.sparse import csr_array
from rhltl_gym.solvers.mdp.elimination import Band, eliminate, substitute

_QUICK = 3e6  # Up to this many operations, banded elimination is faster than a sparse solver.
_OPERATIONS_PER_CALL = 2e8  # Elimination returns to Python this often, so that Ctrl-C can interrupt.
_LONGEST_STAY = 1e10  # Beyond this many expected steps, a solver that subtracts has lost too many digits.
_RESIDUAL, _ERROR = 1e-14, 1e-11  # Both tolerances are relative to the largest value.
# The diagonal dominates, and a map's pattern is nearly symmetric. Unless SuperLU is told both, and to keep
# its blocks small, it takes over ten times as long.
_NO_PIVOTING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
    "relax": 1,
    "panel_size": 1,
}

Linear = Callable[[np.ndarray], np.ndarray]


def solve_chain(
    rows: np.ndarray, columns: np.ndarray, chances: np.ndarray, exits: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Solve x = totals + P x for a substochastic matrix P.

    `rows`, `columns` and `chances` list the entries of P off its diagonal. `exits` is 1 minus each row's sum.
    """
    size = len(exits)
    moves = csr_array((chances, (rows, columns)), shape=(size, size))
    order = csgraph.reverse_cuthill_mckee(moves)
    rank = np.argsort(order)
    offsets = rank[columns] - rank[rows]
    reach = int(np.abs(offsets).max())
    what = f"Solving the {size:,} product states among which a run can circle"
    fix = "Use a smaller model, or allow more risk"
    if size * reach**2 > _QUICK:
        matrix = (diags_array(moves.sum(axis=1) + exits) - moves).tocsc()

        def exact_product(x: np.ndarray) -> np.ndarray:
            """Return `matrix @ x`, but keep the tiny exit probabilities that the diagonal rounds away."""
            return exits * x + np.bincount(rows, chances * (x[rows] - x[columns]), size)

        # A graph with a wider band than any map has dense LU factors, but mixes fast enough for a Krylov
        # method.
        if (
            reach**2 > 16 * size
            and (found := _refined(matrix, exact_product, totals, _krylov(matrix))) is not None
        ):
            return found
        limits.require_operations(what, size * reach**2 / 30, fix)
        # SuperLU raises RuntimeError if the matrix is singular within rounding.
        with contextlib.suppress(RuntimeError):
            factors = linalg.splu(matrix, **_NO_PIVOTING)
            if (found := _refined(matrix, exact_product, totals, factors.solve)) is not None:
                return found
    limits.require_operations(what, size * reach**2, fix)
    limits.require_memory(what, 16 * size * reach, fix)
    band = Band.zeros(size, reach)._replace(exits=exits[order], totals=totals[order])
    np.add.at(band.chances, (rank[rows], reach + offsets), chances)
    stride = int(_OPERATIONS_PER_CALL / reach**2) + 1
    for start in range(0, size, stride):
        eliminate(band, size, start, min(start + stride, size))
    substitute(band, size)
    return band.totals[rank]


def _krylov(matrix: Any) -> Linear:
    return lambda totals: linalg.gmres(matrix, totals, rtol=1e-8, restart=60, maxiter=2)[0]


def _refined(matrix: Any, exact_product: Linear, totals: np.ndarray, solve: Linear) -> np.ndarray | None:
    """Solve the equations by iterative refinement with `solve`. Return None if the result is unreliable."""
    found = np.zeros_like(totals)
    with np.errstate(all="ignore"):
        stay = solve(np.ones(len(totals)))
        if not (stay.min() > 0.5 and stay.max() < _LONGEST_STAY and np.abs(matrix @ stay - 1).max() < 0.01):
            return None
    for column, total in enumerate(totals.T):
        for _ in range(8):
            residual = total - matrix @ found[:, column]
            if np.abs(residual).max() <= _RESIDUAL * found[:, column].max():
                break
            found[:, column] += solve(residual)
        else:
            return None
        # The error is at most the residual times the expected steps spent in the chain.
        if stay.max() * _RESIDUAL <= _ERROR:
            continue
        for _ in range(8):
            found[:, column] += (error := solve(total - exact_product(found[:, column])))
            if np.abs(error).max() <= _ERROR * found[:, column].max():
                break
        else:
            return None
    return np.maximum(found, 0)
