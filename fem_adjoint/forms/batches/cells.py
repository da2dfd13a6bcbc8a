"""A compiled form's integral over all the cells, assembled in batches."""

import logging
import math
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_adjoint.forms.batches.widen import widened
from fem_adjoint.forms.layout import Array, unroll
from fem_adjoint.forms.patterns import places_of
from fem_adjoint.native.build import FOLDER, BuildError, build
from fem_adjoint.native.calls import Library, Struct
from fem_adjoint.native.threads import team, thread_count
from fem_adjoint.parallel import on_root

log = logging.getLogger("fem_adjoint")
# With fewer cells a rank, assembly is too quick to repay a second compile.
FEWEST_CELLS = 20_000
# Unless it goes on: after so many cells in all, and so many assemblies, a smaller mesh gets its batches too.
LATE_CELLS, LATE_ASSEMBLIES = 1_000_000, 200
# Of a cell's tensor and coefficients together. Each takes up to 64 bytes of the stack.
_MOST_VALUES = 1024
_MOST_PLACES = 1_000_000
CELLS_A_THREAD = 20_000
# Fused products would gain nothing, and would turn exact zeros into rounding.
_FLAGS = "-O3", "-ffp-contract=off"


def over_all_cells(form: ufl.Form) -> tuple[Any, Any]:
    """The part of a form that is worth batches, and the rest. Either may be None."""
    mesh, parts = form.ufl_domain().ufl_cargo(), form.integrals()
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if not form.arguments() or cells < FEWEST_CELLS * mesh.comm.size:
        return None, form
    whole = list(filter(_is_everywhere, parts))
    rest = [part for part in parts if not any(part is each for each in whole)]
    return (ufl.Form(whole) if whole else None, ufl.Form(rest)) if rest else (form, None)


def repays_batches(form: ufl.Form) -> int | None:
    """After how many assemblies a form on a small mesh should get batches, or None for never.

    A split mesh never does: compiling is collective, and assembly is not.
    """
    mesh = form.ufl_domain().ufl_cargo()
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if mesh.comm.size > 1 or not 0 < cells < FEWEST_CELLS or not all(map(_is_everywhere, form.integrals())):
        return None
    return max(LATE_ASSEMBLIES, LATE_CELLS // cells)


def _is_everywhere(part: ufl.Integral) -> bool:
    return (part.integral_type(), part.subdomain_id()) == ("cell", "everywhere")


class Batches:
    """Gives what DOLFINx's assembler would, for a compiled linear or bilinear form over all the cells."""

    def __init__(self, library: Library, form: ufl.Form, compiled: fem.Form) -> None:
        self._library, self._compiled, mesh = library, compiled, compiled.mesh
        self._maps = [each.ufl_function_space().dofmap for each in form.arguments()]
        self._nodes = [library.passed(each.list) for each in self._maps]
        self._cells, self._places = mesh.topology.index_map(mesh.topology.dim).size_local, None
        self._block, self._shares = self._maps[0].bs, self._cells // CELLS_A_THREAD
        # These point into the mesh and the functions, and so see their values change. Constants have to be packed.
        maps = [(each.function_space.dofmap, each.x.array) for each in _used(form, compiled)]
        self._fields = [self._field(dofmap.list, dofmap.bs, values) for dofmap, values in maps]
        self._pointers = library.ffi.new("Field *[]", library.passed(self._fields))
        self._geometry = self._field(mesh.geometry.dofmaps[0], 3, mesh.geometry.x)
        self._constants = np.array(fem.pack_constants(compiled))
        self._inputs = Struct(
            library,
            "Inputs",
            cells=self._cells,
            coefficient_count=len(maps),
            geometry=self._geometry,
            constants=self._constants,
        )

    @classmethod
    def of(cls, form: Any, compiled: Any, exact: bool = False) -> Self | None:
        """None if the form is not of a kind that batches take, or they cannot be compiled. Collective.

        ``exact`` gives up the exponential for vectors, whose last digits differ from DOLFINx's.
        """
        comm, sources = compiled.mesh.comm, _sources(form, compiled)
        on_root(comm, lambda: _library(sources, exact) is None)  # so that one rank compiles, and not all
        library = _library(sources, exact)
        return cls(library, form, compiled) if comm.allreduce(library is not None, op=MPI.LAND) and library else None

    def add_to_vector(self, values: Array) -> None:
        self._by_rows("add_to_vector", len(values), values)

    def add_to_matrix(self, matrix: sparse.csr_array) -> None:
        """It must have the pattern of the cells, and the same pattern each time."""
        if self._places is not None:
            self._pack()
            return self._call("add_at", self._places, matrix.data)
        pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        self._by_rows("add_to_matrix", matrix.shape[0], *pattern, matrix.data)

    def remember_places(self, matrix: sparse.csr_array) -> None:
        """Spare ``add_to_matrix`` its searches, if the list of places is short."""
        rows, columns = (unroll(each.list[: self._cells], each.bs) for each in self._maps)
        if rows.size * columns.shape[1] <= _MOST_PLACES:
            entries = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            self._places = self._library.passed(places_of(matrix, *map(np.ravel, entries)).astype(np.int32))

    def _by_rows(self, function: str, rows: int, *arrays: np.ndarray) -> None:
        self._pack()
        nodes, threads = rows // self._block, min(thread_count(), self._shares) if self._shares > 1 else 1
        if threads == 1:
            return self._call(function, 0, nodes, *self._nodes, *arrays)
        ranges = pairwise(nodes * each // threads for each in range(threads + 1))
        with team(threads) as run:
            run(partial(self._call, function, *each, *self._nodes, *arrays) for each in ranges)

    def _pack(self) -> None:
        if len(self._constants):
            self._constants[:] = fem.pack_constants(self._compiled)

    def _call(self, function: str, *arrays: Any) -> None:
        self._library.call(function, self._inputs, self._pointers, *arrays)

    def _field(self, nodes: NDArray[np.int32], block: int, values: Array) -> Struct:
        return Struct(self._library, "Field", count=nodes.shape[1], block=block, nodes=nodes, values=values)


def _used(form: ufl.Form, compiled: fem.Form) -> list[fem.Function]:
    described = compiled.ufcx_form
    return [form.coefficients()[described.original_coefficient_positions[i]] for i in range(described.num_coefficients)]


def _sources(form: ufl.Form, compiled: fem.Form) -> tuple[str, ...] | None:
    """The kernel, and the sizes that loop.c needs."""
    arguments = [each.ufl_function_space() for each in form.arguments()]
    spaces = [*arguments, *(each.function_space for each in _used(form, compiled))]
    geometry, file = compiled.mesh.geometry, Path(compiled.module.__file__)
    if geometry.x.dtype != np.float64 or any(space.element.needs_dof_transformations for space in spaces):
        return None
    if any(space.dofmap.bs != space.dofmap.index_map_bs for space in arguments):  # one component of a blocked space
        return None
    shapes = [(space.dofmap.list.shape[1], space.dofmap.bs) for space in spaces]
    test, trial = [*shapes[: len(arguments)], (1, 1)][:2]
    packed = sum(map(math.prod, shapes[len(arguments) :]))
    if math.prod(test + trial) + packed > _MOST_VALUES:
        return None
    kernel = widened("".join(each.read_text("utf-8") for each in file.parent.glob("*.c")))
    names = "TESTS", "TEST_BLOCK", "TRIALS", "TRIAL_BLOCK", "PACKED", "CORNERS"
    sizes = zip(names, (*test, *trial, packed, geometry.dofmaps[0].shape[1]), strict=True)
    return None if kernel is None else (kernel, f"enum {{ {', '.join(f'{name} = {size}' for name, size in sizes)} }};")


@cache
def _library(sources: tuple[str, ...] | None, exact: bool) -> Library | None:
    if sources is None:
        return None
    folder = FOLDER / "batches"
    declarations, functions, loop = (
        (folder / name).read_text("utf-8") for name in ("batches.h", "functions.h", "loop.c")
    )
    try:
        return build(declarations, [functions, *sources, loop], [*_FLAGS, *["-DEXACT"] * exact])
    except BuildError as error:
        log.debug("a form could not be compiled for batches of cells, so DOLFINx will assemble it: %s", error)
        return None
