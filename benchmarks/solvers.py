"""The two solvers that each rival is timed with: fem-adjoint's own, lent to it through PETSc, and MUMPS."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

SAME, MUMPS = "the same solver", "MUMPS"
SOLVERS = (SAME, MUMPS)
_POINTS: dict[int, Any] = {}


def cholesky_options(solver: str, space: Any) -> dict[str, Any]:
    dimension = space.mesh.topology.dim
    if solver == MUMPS:
        # The best that was found: AMF ordering in 2-D, and METIS in 3-D.
        options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        return options | {"mat_mumps_icntl_7": 2 if dimension == 2 else 5}
    points = space.tabulate_dof_coordinates()[:, :dimension]
    _POINTS[len(points)] = points
    return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.Lent"}


class Lent:
    """fem-adjoint's Cholesky as a PETSc preconditioner, with the same ordering, which it keeps."""

    cholesky: Any = None

    def setUp(self, preconditioner: Any) -> None:
        from fem_adjoint.solvers.multifrontal.cholesky import Cholesky

        matrix = sparse.csr_array(preconditioner.getOperators()[1].getValuesCSR()[::-1])
        if self.cholesky is None:
            self.cholesky = Cholesky.analyse(matrix, lambda: _POINTS[matrix.shape[0]])
        if not self.cholesky.factorise(matrix):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def apply(self, _: Any, right: Any, answer: Any) -> None:
        answer.array[:] = self.cholesky.solve(right.array_r)

    applyTranspose = apply
