"""Gmsh's .msh files."""

import mmap
import re
from dataclasses import replace
from pathlib import Path

from fem_adjoint.domain.readers import gmsh_models
from fem_adjoint.domain.readers.elements import Contents
from fem_adjoint.domain.readers.meshio_files import read_with_meshio
from fem_adjoint.errors import InputError


def read_msh(path: Path) -> Contents:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:64].lstrip().startswith(b"("):
            return read_with_meshio(path, "ansys")
        # Gmsh takes a file that starts in any other way for a script, and runs it.
        header = re.match(rb"(?:\$Comments.*?\$EndComments\s+)?\$MeshFormat\s+(\d)", data[:65536], re.DOTALL)
        if header is None:
            raise InputError("it does not start with $MeshFormat, so it is not a Gmsh mesh of version 2 or 4")
        if not re.search(rb"\$End\w+\s*$", data[-4096:]) or data.rfind(b"$EndElements") < 0:
            raise InputError("it is cut short: it ends before its last section does, or before the elements")
        section = data[max(data.find(b"$PhysicalNames"), 0) : max(data.find(b"$EndPhysicalNames"), 0)]
    if header[1] != b"2":
        return gmsh_models.read_msh(path)

    # Version 2 gives groups element by element, and Gmsh would spread each over the element's whole entity.
    points, blocks = read_with_meshio(path, "gmsh")
    lines = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"), re.MULTILINE)
    names: dict[tuple[int, int | None], str] = {
        (int(dimension), int(number)): name for dimension, number, name in lines
    }
    for block in blocks:
        block.groups = {
            replace(group, name=names.get((group.dimension, group.number), "")): rows
            for group, rows in block.groups.items()
        }
    return points, blocks
