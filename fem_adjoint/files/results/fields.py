"""fields.xdmf and fields.h5, for ParaView: a grid for each mesh, with u, the unknowns and their gradients."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fem_adjoint.files.outcome import Outcome
from fem_adjoint.files.results.slabs import SlabFile, StableRange
from fem_adjoint.forms.layout import Array, Layout
from fem_adjoint.forms.other_meshes import Interpolant, stand_ins
from fem_adjoint.forms.symbols import function_of
from fem_adjoint.model import Model
from fem_adjoint.unknowns.ordering import stable_indices
from fem_adjoint.unknowns.points import node_points

# XDMF's name for each cell, and its corners in DOLFINx's numbering.
_CELLS = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_ELEMENTS = {"Node": ("Lagrange", 1), "Cell": ("DG", 0)}


def write_fields(path: Path, outcome: Outcome) -> None:
    """Continuous fields are sampled at the vertices, and others at the cells' midpoints. Collective."""
    on_meshes: dict[Mesh, dict[str, fem.Function]] = {}
    for name, part in (outcome.parts or {"": outcome}).items():
        on_meshes.setdefault(part.solution.model.mesh, {}).update(_functions(part, name))
    grids = [
        _Grid(mesh, functions, f"mesh{number}_" if number > 1 else "")
        for number, (mesh, functions) in enumerate(on_meshes.items(), 1)
    ]
    ranks, heavy = outcome.solution.model.ranks, path.with_suffix(".h5")
    file = SlabFile(heavy, ranks.world, {name: shape for grid in grids for name, shape in grid.shapes.items()}, {})
    for grid in grids if ranks.group == 0 else ():
        grid.write(file)
    if ranks.world.rank == 0:
        root = ElementTree.Element("Xdmf", Version="3.0")
        ElementTree.SubElement(root, "Domain").extend([grid.description(heavy.name) for grid in grids])
        ElementTree.indent(root)
        path.write_bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
    file.close()


class _Grid:
    """One mesh and the functions on it. ``prefix`` starts the names of its datasets."""

    def __init__(self, mesh: Mesh, functions: dict[str, fem.Function], prefix: str) -> None:
        self._mesh, self._titles, self._prefix = mesh, list(functions), prefix
        spaces = {centre: fem.functionspace(mesh, element) for centre, element in _ELEMENTS.items()}
        self._layouts = layouts = {centre: Layout.of(space) for centre, space in spaces.items()}
        self._indices = {centre: stable_indices(space, layouts[centre]) for centre, space in spaces.items()}
        corners = _right_handed(mesh, spaces["Node"].dofmap.list)[:, _CELLS[mesh.ufl_cell().cellname][1]]
        points = np.pad(node_points(spaces["Node"]), ((0, 0), (0, 3 - mesh.geometry.dim)))
        cells = np.empty(corners.shape, np.int64)
        cells[spaces["Cell"].dofmap.list[:, 0]] = layouts["Node"].spread(self._indices["Node"])[corners]
        arrays = {"points": ("Node", points), "cells": ("Cell", cells)}
        arrays |= {f"field{number}": _sampled(each, spaces) for number, each in enumerate(functions.values())}
        self._arrays = {prefix + name: array for name, array in arrays.items()}
        self.shapes = {
            name: ((layouts[at].size, *each.shape[1:]), each.dtype.type) for name, (at, each) in self._arrays.items()
        }

    def write(self, file: SlabFile) -> None:
        layouts = self._layouts
        orders = {at: StableRange(self._mesh.comm, self._indices[at], layouts[at].size) for at in layouts}
        for name, (centre, values) in self._arrays.items():
            file.write_entries(name, orders[centre], values[: layouts[centre].owned])

    def description(self, heavy: str) -> ElementTree.Element:
        grid, prefix = ElementTree.Element("Grid", Name=f"{self._prefix}fields"), self._prefix

        def add(tag: str, dataset: str, **attributes: str) -> None:
            shape, kind = self.shapes[dataset]
            item = ElementTree.SubElement(ElementTree.SubElement(grid, tag, attributes), "DataItem", Format="HDF")
            item.attrib |= {"Dimensions": " ".join(map(str, shape)), "Precision": "8"}
            item.set("DataType", "Int" if kind is np.int64 else "Float")
            item.text = f"{heavy}:/{dataset}"

        (count, corners), cell = self.shapes[f"{prefix}cells"][0], _CELLS[self._mesh.ufl_cell().cellname][0]
        add("Topology", f"{prefix}cells", TopologyType=cell, NumberOfElements=str(count), NodesPerElement=str(corners))
        add("Geometry", f"{prefix}points", GeometryType="XYZ")
        for number, title in enumerate(self._titles):
            centre, values = self._arrays[dataset := f"{prefix}field{number}"]
            add(
                "Attribute", dataset, Name=title, Center=centre, AttributeType="Vector" if values.ndim > 1 else "Scalar"
            )
        return grid


def _right_handed(mesh: Any, corners: NDArray[np.int32]) -> NDArray[np.int32]:
    """Mirror the cells that DOLFINx keeps inside out, since VTK takes a volume with its sign."""
    dimension, simplex = mesh.topology.dim, mesh.ufl_cell().is_simplex
    if dimension != mesh.geometry.dim:
        return corners
    along_axes = np.arange(1, dimension + 1) if simplex else 2 ** np.arange(dimension)
    x, nodes = mesh.geometry.x[:, :dimension], mesh.geometry.dofmaps[0]
    inverted = np.linalg.det(x[nodes[:, along_axes]] - x[nodes[:, :1]]) < 0
    places = np.arange(corners.shape[1])
    return np.where(inverted[:, None], corners[:, np.where(simplex & (places > 1), places, places ^ 1)], corners)


def _functions(outcome: Outcome, part: str) -> dict[str, Any]:
    unknowns = outcome.solution.model.unknowns
    density = None if outcome.gradient is None else unknowns.density(outcome.gradient)
    field = f"u ({part})" if part else "u (the field)" if "u" in unknowns.slices else "u"
    functions = {field: outcome.solution.field}
    vectors = {"": outcome.solution.m, " gradient density": density, " std": outcome.std}
    vectors |= {f" {name}": vector for name, vector in outcome.vectors.items()}
    for each in unknowns:
        for suffix, vector in vectors.items():
            if (
                vector is not None
                and (function := on_field_mesh(outcome.solution.model, vector, each.name)) is not None
            ):
                functions[each.name + suffix] = function
    return functions | outcome.fields


def on_field_mesh(model: Model, vector: Array, name: str, mesh: Mesh | None = None) -> fem.Function | None:
    """One unknown's part of a model vector, as a function on the field's mesh; None for numbers. Collective."""
    function, mesh = model.unknowns.function(vector, name), mesh or model.mesh
    if function is None or function.function_space.mesh is mesh:
        return function
    made = stand_ins(model.unknowns[name].symbol).get(mesh.ufl_domain())
    made = Interpolant(function, mesh) if made is None else made
    owned = made.matrix.apply(function.x.array[: made.matrix.exchange.owned])
    return function_of(made.function_space, Layout.of(made.function_space).spread(owned), name)


def _sampled(function: Any, spaces: dict[str, Any]) -> tuple[str, Any]:
    element, shape = function.ufl_element(), function.ufl_shape
    centre = "Node" if element.sobolev_space.name == "H1" else "Cell"
    if element != spaces[centre].ufl_element():
        target = fem.Function(fem.functionspace(function.function_space.mesh, (*_ELEMENTS[centre], shape)))
        target.interpolate(function)
        function = target
    values = np.empty((len(function.x.array) // int(np.prod(shape)), *shape))
    values[spaces[centre].dofmap.list] = function.x.array.reshape(values.shape)[function.function_space.dofmap.list]
    return centre, np.pad(values, ((0, 0), (0, 3 - shape[0]))) if shape else values
