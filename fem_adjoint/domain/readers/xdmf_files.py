"""XDMF files. DOLFINx writes the mesh and each set of tags as grids of their own, which meshio does not read."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.domain.readers.elements import Contents, Elements
from fem_adjoint.domain.readers.meshio_files import read_with_meshio, tag_names
from fem_adjoint.errors import InputError

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}


def read_xdmf(path: Path) -> Contents:
    try:
        grids = ElementTree.parse(path).findall("Domain/Grid[Topology]")
    except ElementTree.ParseError as error:
        raise InputError(f"it is damaged or cut short ({error})") from None
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes, and one is needed")
    if _shape(meshes[0]) == "mixed":
        return read_with_meshio(path, "xdmf")

    blocks: list[Elements] = []
    tagged, count = set(), 0
    for grid in [*meshes, *(grid for grid in grids if grid is not meshes[0])]:
        nodes = _array(grid, "Topology/DataItem", path)
        if len(nodes) == 0:
            continue
        block = Elements.ordered(_shape(grid), nodes.reshape(len(nodes), -1), count + np.arange(len(nodes)), "vtk")
        attributes = {
            attribute.get("Name", ""): [_array(attribute, "DataItem", path, whole=grid is not meshes[0])]
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        for name in tag_names(attributes):
            if attributes[name][0].size != len(nodes):
                raise InputError(f"its tags {name!r} have {attributes[name][0].size} values for {len(nodes)} elements")
            block.tag(attributes[name][0].ravel(), name if block.dimension in tagged else "")
            tagged.add(block.dimension)
        blocks.append(block)
        count += len(nodes)
    return _array(meshes[0], "Geometry/DataItem", path).astype(np.float64), blocks


def _shape(grid: ElementTree.Element) -> str:
    topology = grid.findall("Topology")[0]
    name = re.sub(r"_\d+$", "", topology.get("TopologyType", topology.get("Type", "")).lower())
    return _SHAPES.get(name, name)


def _array(parent: ElementTree.Element, place: str, path: Path, whole: bool = False) -> NDArray[Any]:
    """A data item's numbers. ``whole`` takes text for integers even where the item does not say that it is."""
    import h5py

    item = parent.find(place)
    if item is None or item.get("Format", "XML") not in ("XML", "HDF"):
        raise InputError(f"its {place} is missing, or is stored neither as XML nor as HDF5")
    text = (item.text or "").strip()
    name, _, dataset = text.rpartition(":")
    try:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        if item.get("Format") == "HDF":
            with h5py.File(path.parent / name, "r") as file:
                return file[dataset][()].reshape(shape)
        values = np.array(text.split(), dtype=np.float64).reshape(shape)
    except FileNotFoundError:
        raise InputError(f"its arrays are in {name}, which is not beside it") from None
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"its {place} is damaged or cut short ({error})") from None
    whole = whole or "Int" in item.get("NumberType", item.get("DataType", ""))
    return values.astype(np.int64) if whole and (values == np.round(values)).all() else values
