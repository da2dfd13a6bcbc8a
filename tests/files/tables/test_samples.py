import pickle

import numpy as np
import pytest

from fem_adjoint.errors import InputError
from fem_adjoint.files.tables.samples import read_samples

X, Y = np.meshgrid(np.linspace(0, 4, 21), np.linspace(10, 12, 11), indexing="ij")
GRID = {"extent": [[0, 4], [10, 12]], "shape": [21, 11]}
POINTS = np.random.default_rng(0).uniform([0.5, 10.5], [3.5, 11.5], (20, 2))


def plane(x, y):
    return 3 * x - 2 * y + 100


def table(path, points):
    np.savetxt(path, np.column_stack([points, plane(*points.T)]), header="x y value")


NODES = np.column_stack([X.ravel(), Y.ravel()])
WAYS = {
    "raw": (lambda path: plane(X, Y).astype("<f4").tofile(path), GRID | {"dtype": "float32"}),
    "raw, x fastest": (lambda path: plane(X, Y).T.astype(">f8").tofile(path), GRID | {"dtype": ">f8", "fastest": "x"}),
    "array": (lambda path: np.save(path, plane(X, Y)), {"extent": GRID["extent"]}),
    "text": (lambda path: np.savetxt(path, plane(X, Y).T), GRID | {"fastest": "x"}),
    "shuffled grid": (lambda path: table(path, np.random.default_rng(1).permutation(NODES)), {}),
    "scattered": (lambda path: table(path, NODES[::2]), {}),
}


def samples(tmp_path, way, dimension=2, **changes):
    write, keys = WAYS[way]
    write(path := tmp_path / "field.npy")
    keys = {key: value for key, value in (keys | changes).items() if value is not None}
    return read_samples({"file": str(path)} | keys, dimension)


@pytest.mark.parametrize("way", WAYS)
def test_a_plane_is_reproduced_and_continued_by_its_edge(tmp_path, way):
    field = pickle.loads(pickle.dumps(samples(tmp_path, way, scale=2.0)))
    assert field(POINTS) == pytest.approx(2 * plane(*POINTS.T), rel=1e-6)
    assert field(np.array([[5.0, 13.0]])) == pytest.approx(2 * plane(4, 12))
    assert field(np.empty((0, 2))).shape == (0,)


def test_a_map_is_constant_along_an_axis_it_lacks(tmp_path):
    field = samples(tmp_path, "scattered", 3, columns={"z": False})
    assert field(np.column_stack([POINTS, np.arange(20)])) == pytest.approx(plane(*POINTS.T))


def test_nearest_takes_one_sample(tmp_path):
    assert samples(tmp_path, "array", interpolation="nearest")(np.array([[0.21, 10.09]])) == plane(0.2, 10)


@pytest.mark.parametrize(
    ("way", "changes", "message"),
    [
        ("raw", {"dtype": "float64"}, "924 bytes.*make 1,848"),
        ("raw", {"dtype": ">f4"}, 'set dtype = "<f4"'),
        ("raw", {"dtype": None}, "give its `shape` and `dtype`"),
        ("raw", {"extent": None}, "needs `extent`"),
        ("raw", {"missing": [80.0]}, r"missing, NaN or infinite, the first at index \[0\]"),
        ("text", {"fastest": None}, 'set fastest = "x"'),
        ("text", {"shape": None}, "give `shape`"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(tmp_path, way, changes, message):
    with pytest.raises(InputError, match=message):
        samples(tmp_path, way, **changes)


def test_a_mesh_far_beyond_the_samples_is_pointed_out(tmp_path, caplog):
    samples(tmp_path, "array")(1000 * POINTS)
    assert "check the units" in caplog.text


def test_marmousi_has_water_on_top_and_the_wrong_order_is_pointed_out(outside_data, caplog):
    path = outside_data / "marmousi" / "marmousi_vp_20m_176x851.bin"
    entry = {"file": str(path), "shape": [851, 176], "dtype": "float32", "extent": [[0, 17000], [0, 3500]]}
    along = np.linspace(0, 17000, 30)
    velocity = read_samples(entry, 2)
    assert velocity(np.column_stack([along, np.full(30, 200)])) == pytest.approx(1500)
    assert (velocity(np.column_stack([along, np.full(30, 3400)])) > 2500).all()
    assert not caplog.text
    read_samples(entry | {"fastest": "x"}, 2)
    assert "far smoother" in caplog.text
