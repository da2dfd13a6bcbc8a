from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from measuring import count, integral

import fem_adjoint as fa
from fem_adjoint.domain.source import MeshSource
from fem_adjoint.parallel import on_root

WORLD = MPI.COMM_WORLD
SQUARE = ["0 0 0", "1 0 0", "0 1 0", "1 1 0"]
DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4;
Physical Surface("plate", 1) = {1}; Physical Surface("again", 2) = {1}; Physical Curve("rim", 3) = {1};
"""


def written(path, text):
    on_root(WORLD, lambda: path.write_text(text))
    return path


def msh(nodes, elements):
    """Version 2 text. An element is "type group nodes...", and all are in one entity."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{number} {node}" for number, node in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += ["{} {} 2 {} 1 {}".format(number, *each.split(" ", 2)) for number, each in enumerate(elements, 1)]
    return "\n".join([*lines, "$EndElements", ""])


def saved_by_gmsh(folder, name, settings=""):
    script = written(folder / "disc.geo", f'{DISC}{settings} Mesh 2; Save "{folder / name}";\n')
    return fa.Domain.read(script), folder / name


def size(domain, part="all"):
    return integral(1 * domain.dx(part)(degree=4))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("version", "binary", "degree"), [(2.2, 0, 1), (2.2, 1, 2), (2.2, 0, 3), (4.1, 0, 3), (4.1, 1, 2)]
)
def test_msh_equals_its_script(shared_tmp, version, binary, degree):
    settings = f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary}; Mesh.ElementOrder = {degree};"
    made, path = saved_by_gmsh(shared_tmp, "disc.msh", settings)
    domain = fa.Domain.read(path)
    assert (domain.regions, domain.boundaries) == (("plate", "again"), ("rim",))
    assert count(domain, domain.cells("again")) == count(made, made.cells("all")) == count(domain, domain.cells("all"))
    np.testing.assert_array_equal(domain.facets("rim"), domain.facets("all"))
    assert size(domain) == pytest.approx(size(made), rel=1e-13)
    assert size(domain) == pytest.approx(np.pi, rel=0.03 if degree == 1 else 1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["disc.vtk", "disc.inp", "disc.mesh"])
def test_formats_of_meshio(shared_tmp, name):
    made, path = saved_by_gmsh(shared_tmp, name)
    domain = fa.Domain.read(path)
    assert size(domain, domain.regions[0]) == pytest.approx(size(made), rel=1e-9)
    np.testing.assert_array_equal(domain.facets(domain.boundaries[0]), domain.facets("all"))


@pytest.mark.parallel
def test_curved_quadrilaterals_among_triangles_are_split(shared_tmp, caplog):
    settings = "Mesh.ElementOrder = 2; Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;\n"
    domain = fa.Domain.read(written(shared_tmp / "mixed.geo", DISC + settings))
    assert domain.mesh.topology.cell_name() == "triangle"
    assert size(domain, "plate") == pytest.approx(np.pi, rel=1e-4)
    assert WORLD.rank or "are split into triangles" in caplog.text


def test_a_dart_is_split_along_its_inner_diagonal(tmp_path):
    nodes = ["0 0 0", "2 0 0", "0.5 0.5 0", "0 2 0", "-1 0 0"]
    for corners in ("1 2 3 4", "2 3 4 1"):
        domain = fa.Domain.read(written(tmp_path / "dart.msh", msh(nodes, [f"3 1 {corners}", "2 2 1 4 5"])))
        assert [size(domain, 1), size(domain, 2)] == pytest.approx([1, 1])


@pytest.mark.parallel
@pytest.mark.parametrize(("shape", "encoding"), [("simplex", "HDF5"), ("hexahedron", "HDF5"), ("simplex", "ASCII")])
def test_xdmf_of_dolfinx_with_tags(shared_tmp, shape, encoding):
    def write():
        box = fa.Domain.box([[0, 2], [0, 1], [0, 1]], 2, shape, MPI.COMM_SELF)
        mesh, cells = box.mesh, box.cells("all")
        halves = np.where(dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] < 1, 4, 5).astype(np.int32)
        marks = [(3, cells, halves), (2, box.facets("xmax"), 7), (2, box.facets("zmin"), 7)]
        with dolfinx.io.XDMFFile(
            mesh.comm, shared_tmp / "box.xdmf", "w", dolfinx.io.XDMFFile.Encoding[encoding]
        ) as file:
            file.write_mesh(mesh)
            for name, mark in zip(("cells", "sides", "more"), marks, strict=True):
                tags = dolfinx.mesh.meshtags(mesh, *mark)
                tags.name = name
                file.write_meshtags(tags, mesh.geometry)

    on_root(WORLD, write)
    domain = fa.Domain.read(shared_tmp / "box.xdmf")
    assert (domain.regions, domain.boundaries) == (("4", "5"), ("7", "more:7"))
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert [integral(x * domain.dx(5)), integral(x * domain.ds(7))] == pytest.approx([1.5, 2])


@pytest.mark.parametrize("with_lines", [False, True])
def test_xdmf_of_meshio_with_tags(tmp_path, with_lines):
    cells, tags = [("triangle", [[0, 1, 2], [1, 3, 2]]), ("line", [[0, 1]])], [[3, 8], [5]]
    data = {"depth": [[0.5, 0.1], [0.0]][: 1 + with_lines], "name_to_read": tags[: 1 + with_lines]}
    meshio.Mesh([[0.0, 0], [1, 0], [0, 1], [2, 2]], cells[: 1 + with_lines], cell_data=data).write(tmp_path / "a.xdmf")
    domain = fa.Domain.read(tmp_path / "a.xdmf")
    assert (domain.regions, domain.boundaries) == (("3", "8"), ("5",) * with_lines)
    assert size(domain, 8) == pytest.approx(1.5)


@pytest.mark.parallel(three=True)
def test_cells_and_vertices_keep_the_order_of_the_file(shared_tmp):
    _, path = saved_by_gmsh(shared_tmp, "disc.msh")
    file = meshio.read(path, "gmsh")
    source = MeshSource.read(path)
    assert (source.dimension, source.vertices, source.cells) == (2, len(file.points), len(file.cells_dict["triangle"]))
    for groups in {1, WORLD.size}:
        mesh = source.distribute(fa.split_ranks(groups)).mesh
        np.testing.assert_array_equal(mesh.geometry.x, file.points[mesh.geometry.input_global_indices])
        expected = file.points[file.cells_dict["triangle"][mesh.topology.original_cell_index]].sum(axis=1)
        np.testing.assert_allclose(mesh.geometry.x[mesh.geometry.dofmaps[0]].sum(axis=1), expected, atol=1e-14)


def test_a_section_in_x_and_z_with_a_spare_node(tmp_path, caplog):
    nodes = ["9 9 9", "0 5 0", "1 5 0", "0 5 -3"]
    domain = fa.Domain.read(written(tmp_path / "section.msh", msh(nodes, ["2 0 2 3 4"])))
    assert (size(domain), domain.regions) == (pytest.approx(1.5), ())
    assert "x and z will be called x and y" in caplog.text


def test_a_line_with_named_ends(tmp_path):
    script = (
        """Point(1) = {0, 0, 0, 0.3}; Point(2) = {2, 0, 0, 0.3}; Line(1) = {1, 2}; Physical Point("end") = {2};\n"""
    )
    domain = fa.Domain.read(written(tmp_path / "line.geo", script))
    assert integral(ufl.SpatialCoordinate(domain.mesh)[0] * domain.ds("end")) == pytest.approx(2)


def test_a_script_from_windows_with_a_slip(tmp_path, caplog):
    script = DISC + 'Physical Curve("côte") = {1, 9}; // Exit;'
    (tmp_path / "a.geo").write_bytes(script.replace("\n", "\r\n").encode("cp1252"))
    assert fa.Domain.read(tmp_path / "a.geo").boundaries == ("rim", "côte")
    assert "nknown" in caplog.text and " 9 " in caplog.text


def test_a_thin_cell_far_from_the_origin_is_sound(tmp_path):
    nodes = ["5e6 5e6 0", "5001000 5e6 0", "5000500 5000000.001 0"]
    assert size(fa.Domain.read(written(tmp_path / "thin.msh", msh(nodes, ["2 1 1 3 2"])))) == pytest.approx(0.5, 1e-5)


def test_unjoined_cells_and_cells_in_no_region_are_pointed_out(tmp_path, caplog):
    fa.Domain.read(written(tmp_path / "a.msh", msh([*SQUARE, "1 0 0"], ["2 1 1 2 3", "2 0 5 4 3"])))
    assert "1 node(s) lie on top of others, as at (1, 0)" in caplog.text
    assert "1 of 2 cells are in no region" in caplog.text


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", msh([*SQUARE, "2 0 0"], ["2 1 1 2 3", "2 1 1 2 5"]), r"element 2, a triangle at \(1, 0\), is degen"),
        ("a.msh", msh(SQUARE, ["2 1 1 2 3", "2 1 2 4 4"]), "element 2.*degenerate"),
        ("a.msh", msh(SQUARE, ["3 1 1 2 3 4"]), "folds over itself"),
        ("a.msh", msh([*SQUARE, "2 2 0"], ["2 1 1 2 3", "2 1 2 3 4", "2 1 2 3 5"]), "overlaps"),
        ("a.msh", msh([*SQUARE[:3], "1 1 1"], ["2 1 1 2 3", "2 1 2 4 3"]), "do not lie in a plane"),
        ("a.msh", msh([*SQUARE[:2], "nan 1 0"], ["2 1 1 2 3"]), "not a finite number"),
        ("a.msh", msh([*SQUARE[:3], "0 0 1", "1 0 1", "0 1 1"], ["6 1 1 2 3 4 5 6"]), "prism"),
        ("a.msh", msh(SQUARE, ["2 1 1 2 9"]), "damaged"),
        ("a.msh", msh(SQUARE, ["15 1 1"]), "no cells"),
        ("a.msh", DISC, r"does not start with \$MeshFormat"),
        ("a.msh", "", "empty"),
        ("a.geo", "Point(1) = {0, 0, 0};\nLine(1) = {1, ;\n", "line 2"),
        ("a.geo", "// nothing\n", "no cells"),
        ("a.geo", DISC + "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1; Recombine Surface{1};\n", "8 nodes"),
        ("a.geo", DISC + "Mesh 2; Exit;\n", "Exit command"),
        ("a.xdmf", "<Xdmf><Domain>", "cut short"),
        ("a.vtu", "<VTKFile", "cut short"),
        ("a.csv", "x,y", "no known kind of mesh"),
        ("a.msh", None, "No such file"),
    ],
    ids=lambda value: "text" if value and "\n" in value else None,
)
def test_bad_files_are_named(shared_tmp, name, text, message):
    path = shared_tmp / name if text is None else written(shared_tmp / name, text)
    with pytest.raises(fa.InputError, match=f"{name}: .*{message}"):
        fa.Domain.read(path)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.msh", ""),
        ("a.msh", "Mesh.Binary = 1;"),
        ("a.msh", "Mesh.MshFileVersion = 2.2;"),
        ("a.vtk", ""),
        ("a.mesh", ""),
    ],
)
def test_files_cut_short_are_named(tmp_path, name, settings):
    _, path = saved_by_gmsh(tmp_path, name, settings)
    whole = path.read_bytes()
    for length in np.linspace(20, len(whole) - 20, 12).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(fa.InputError, match="cut short"):
            fa.Domain.read(path)


def test_a_script_beside_a_mesh_is_not_run(tmp_path):
    _, path = saved_by_gmsh(tmp_path, "disc.msh")
    (tmp_path / "disc.msh.opt").write_text(f'Printf("ran") > "{tmp_path}/trace";\n')
    fa.Domain.read(path)
    assert not (tmp_path / "trace").exists()
