"""How well the model predicts sites that it has not seen, beside predicting them by the mean of the others.

Arguments are KEY.PATH=VALUE overrides, as the command's --set takes them.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fem_adjoint as fa

SQUARE = 100e3


def left_out_residuals(posterior: fa.Posterior, groups: np.ndarray) -> np.ndarray:
    """Observed minus predicted, for each group of sites when the inversion is done without that group.

    The data are linear in the unknowns, so this is exact with no further inversion: with the influence matrix
    A = G C Gᵀ W, a group's residuals r become (I − A)⁻¹ r, with A restricted to the group.
    """
    model, solution = posterior.model, posterior.solution
    kernel = solution.kernel()
    influence = model.comm.allreduce(kernel @ posterior.covariance_action(kernel).T) * model.data.weights
    residuals = np.empty(len(groups))
    for group in np.unique(groups):
        (rows,) = np.nonzero(groups == group)
        residuals[rows] = np.linalg.solve(np.eye(len(rows)) - influence[np.ix_(rows, rows)], solution.residuals[rows])
    return residuals


def main(overrides: list[str]) -> dict[str, tuple[float, float]]:
    """Print the table, and return each line's root-mean-square error and misfit per site."""
    problem = fa.load(Path(__file__).with_name("problem.toml"), overrides)
    target = problem.spec.settings["invert"].get("target_chi2")
    posterior, data = fa.invert(problem.model, problem.priors, target_chi2=target), problem.model.data
    squares = np.unique(data.coordinates[:, :2] // SQUARE, axis=0, return_inverse=True)[1].ravel()
    residuals = {"all sites fitted": posterior.solution.residuals}
    for left_out, groups in (("one site", np.arange(data.size)), (f"a {SQUARE / 1e3:.0f} km square", squares)):
        others = groups[:, None] != groups
        residuals[f"{left_out} left out: model"] = left_out_residuals(posterior, groups)
        for name, weights in (("mean", others), ("weighted mean", others * data.weights)):
            residuals[f"{left_out} left out: {name}"] = data.observed - weights @ data.observed / weights.sum(axis=1)
    scores = {name: (np.mean(r**2) ** 0.5, np.mean(data.weights * r**2)) for name, r in residuals.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(f"{f'{data.size} sites':42}rms (mW/m2)   chi2")
        for name, (error, chi2) in scores.items():
            print(f"{name:42}{1e3 * error:11.1f}{chi2:7.2f}")
    return scores


if __name__ == "__main__":
    main(sys.argv[1:])
