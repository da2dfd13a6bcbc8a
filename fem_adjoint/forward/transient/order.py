"""Where each local degree of freedom lies in a row of a run."""

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Array

Indices = NDArray[np.signedinteger]


class RowOrder:
    """Degree of freedom i is entry ``places[i]`` of ``width``, and any other entries are zero.

    With no ``places`` the order is DOLFINx's own, and nothing is copied.
    """

    def __init__(self, width: int, places: NDArray[np.intp] | None = None) -> None:
        self.width, self.places = width, places

    def of(self, dofs: Indices) -> Indices:
        return dofs if self.places is None else self.places[dofs].astype(dofs.dtype)

    def rows[T: np.generic](self, local: NDArray[T]) -> NDArray[T]:
        """From local arrays, along the last axis."""
        if self.places is None:
            return local
        rows = np.zeros((*local.shape[:-1], self.width), local.dtype)
        rows[..., self.places] = local
        return rows

    def local(self, rows: Array, dofs: Indices | slice = slice(None)) -> Array:
        """Local arrays, or some of their entries, along the last axis."""
        return rows[..., dofs] if self.places is None else rows.take(self.places[dofs], axis=-1)

    def acting(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix on local arrays, as one on rows. Its entries stay in their sequence."""
        if self.places is None:
            return matrix
        arrays = matrix.data.copy(), self.of(matrix.indices), matrix.indptr.copy()
        return sparse.csr_array(arrays, shape=(matrix.shape[0], self.width))

    def between(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A square matrix, as one from rows to rows."""
        return matrix if self.places is None else sparse.csr_array(self.acting(self.acting(matrix).T.tocsr()).T)
