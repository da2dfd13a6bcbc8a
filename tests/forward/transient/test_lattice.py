"""Waves on a box, whose runs are stored in planes, against the sparse path in DOLFINx's own order."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import close, random_vector
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_adjoint as fa
from fem_adjoint.forward.transient.spectral import lattice
from fem_adjoint.forward.transient.spectral.lattice import Lattice


def box_nodes(counts, degree):
    numbers = np.arange(np.prod(degree * np.array(counts) + 1)).reshape(degree * np.array(counts) + 1)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (degree + 1,) * len(counts))
    return windows[(slice(None, None, degree),) * len(counts)].reshape(np.prod(counts), -1)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=3), st.integers(2, 4), st.booleans(), st.sampled_from([2, 4, 8])
)
def test_every_batch_finds_its_nodes_side_by_side_and_stays_inside_the_row(counts, degree, solid, lanes):
    random, block, nodes = np.random.default_rng(0), len(counts) if solid else 1, box_nodes(counts, degree)
    total = nodes.max() + 4  # three belong to no cell here
    nodes = random.permutation(total)[random.permutation(nodes)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lattice, "_MOST_PADDED", 100)
        found = Lattice.of(nodes, len(counts), block, block * total)
    (slots, starts), places = found.batches(lanes), found.order.places
    assert len(set(places)) == len(places) and len(set(slots)) == len(slots) and places.max() < found.order.width
    for component in range(block):
        first = starts[:, None] + found.offsets + component * found.plane
        assert (first[slots // lanes] + slots[:, None] % lanes == places[block * nodes + component]).all()
        assert first.max() + lanes <= found.order.width


def test_cells_that_are_no_box_are_told_from_one(monkeypatch):
    monkeypatch.setattr(lattice, "_MOST_PADDED", 100)
    nodes = box_nodes([4, 5], 2)
    turned, ring, slit = nodes.copy(), nodes.copy(), nodes.copy()
    turned[7] = np.rot90(nodes[7].reshape(3, 3)).ravel()
    ring[-5:, 6:] = ring[:5, :3]
    slit[7, 5] = nodes.max() + 1
    for each in (turned, ring, slit, nodes[:-1], nodes[1:], np.delete(nodes, 7, axis=0), nodes[:0]):
        assert Lattice.of(each, 2, 1, nodes.max() + 2) is None
    assert Lattice.of(nodes, 2, 1, nodes.max() + 2) is not None


def survey(spectral, linear, **options):
    """With ``linear`` data, whose kernel is a convolution. Otherwise with all that is read step by step."""
    domain = fa.Domain.box([[0, 3], [0, 1]], [15, 14], "quadrilateral")
    mesh = domain.mesh
    mesh.geometry.x[:, 1] *= 1 + 0.1 * np.sin(mesh.geometry.x[:, 0])
    space, t, x = fem.functionspace(mesh, ("Lagrange", 2)), fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
    m, c = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), fem.Constant(mesh, 0.5)
    m.interpolate(lambda x: 0.2 * np.cos(x[0] + 2 * x[1]))
    sources = [fa.PointSources(mesh, [[0.9, 0.4], [2.1, 0.6]], c * ufl.sin(3 * t), separate=True)]
    if not linear:
        sources.append(fa.PointSources(mesh, ufl.as_vector([1.2 + t, 0.5]), c * t))
    given = {"density": 1 + m**2, "stiffness": ufl.exp(m), "source": c * x[0] * t, "initial": m, "sources": sources}
    bcs = [fa.Absorbing(domain.ds("xmax")), fa.Value(space, domain.facets("ymin"), c * t)]
    wave = fa.Wave(space, t, 0.3, 0.01, bcs=bcs, **given)
    wave.spectral &= spectral
    u, points, times = wave.field, [[1.0, 0.5], [2.0, 0.7]], np.linspace(0.05, 0.3, 6)
    data = [fa.TraceData(ufl.exp(m) * u.dx(0), points, times, np.zeros(12), source=1)]
    if not linear:
        data.append(fa.TraceData(u**2, points, times, np.zeros(12), source=0))
    return fa.Model(wave, {"m": m, "c": c}, data, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("linear", [True, False])
def test_all_that_reads_or_drives_a_run_finds_its_entries(linear):
    ours, witness = survey(True, linear), survey(False, linear)
    assert ours.system.order.places is not None

    def answers(model):
        solution, direction = model.solve(), random_vector(model)
        yield from (solution.predicted, solution.gradient(), solution.tangent(direction), solution.kernel())
        yield from (solution.hessian_action(direction), solution.field.x.array)
        yield solution.snapshots([0.125], 1)[0].x.array
        yield model.solve(solution.m + 0.01 * direction).gradient()
        yield solution.gradient()

    for found, expected in zip(answers(ours), answers(witness), strict=True):
        close(found, expected, 1e-10)


def test_the_least_budget_is_not_refused_for_the_padding():
    roomy = survey(True, True)
    tight = survey(True, True, memory=8 * 20 * MPI.COMM_WORLD.allreduce(roomy.system.layout.local, MPI.MAX))
    close(tight.solve().gradient(), roomy.solve().gradient(), 1e-10)
