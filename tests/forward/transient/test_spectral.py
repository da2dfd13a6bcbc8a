"""Waves without a matrix, against the same model with sparse matrices that DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from cases import close, random_vector
from distorted import DIMENSIONS, distorted_box
from dolfinx import fem
from transient_cases import assert_derivatives

import fem_adjoint as fa
from fem_adjoint.forward.transient.spectral import compiled, lattice
from fem_adjoint.forward.transient.spectral.system import SpectralSystem
from fem_adjoint.native.build import BuildError


def models(
    cell,
    degree,
    elastic,
    geometry=1,
    distortion=1.0,
    step=0.004,
    end=0.2,
    kinds=(True, False),
    damped=True,
    history="double",
    count=None,
    **options,
):
    """A box with a moving side, absorbing sides and unknowns in every operator. It is sheared if it is damped."""
    dimension = DIMENSIONS[cell]
    mesh, tags = distorted_box(cell, count or 5 - dimension, geometry, distortion)
    mesh.geometry.x[:, 0] += 0.2 * damped * mesh.geometry.x[:, 1]
    space = fem.functionspace(mesh, ("Lagrange", degree, (dimension,) if elastic else ()))
    t, x, ds = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh), ufl.Measure("ds", mesh, subdomain_data=tags)
    a, b = (fem.Function(fem.functionspace(mesh, each)) for each in (("Lagrange", 1), ("DG", 0)))
    a.interpolate(lambda x: 0.3 * np.sin(3 * x[0] + x[1]))
    b.interpolate(lambda x: 1 + 0.5 * x[1])
    c = fem.Constant(mesh, 0.4)
    along = ufl.as_vector([1.0, -0.5, 0.3][:dimension]) if elastic else 1.0
    shared = {
        "density": b * (1 + 0.1 * a),
        "damping": c**2 if damped else None,
        "history": history,
        "initial": x[0] * x[1] * along,
        "initial_rate": a * along,
        "bcs": [fa.Value(space, tags.find(3), c * ufl.sin(9 * t) * along), fa.Absorbing(ds(1)), fa.Absorbing(ds(2))],
        "sources": fa.PointSources(mesh, [0.55, 0.4, 0.6][:dimension], fa.ricker(t - 0.1, 1.0) * along),
    }
    for spectral in kinds:
        if elastic:
            wave = fa.ElasticWave(space, t, end, step, p_speed=2 * ufl.exp(a), s_speed=0.5 + c * b, **shared)
        else:
            wave = fa.Wave(space, t, end, step, stiffness=ufl.exp(a) * b + c, **shared)
        wave.spectral &= bool(spectral)
        points, times = np.array([[0.3, 0.2, 0.3], [0.9, 0.7, 0.4]])[:, :dimension], np.linspace(0, end, 7)
        data = fa.TraceData(ufl.inner(along, wave.field), points, times, np.zeros(14))
        model = fa.Model(wave, {"a": a, "b": b, "c": c}, [data], **options)
        assert isinstance(model.system, SpectralSystem) == (spectral is True)
        yield model


@pytest.fixture(params=["gathered", "in planes"])
def either_order(request, monkeypatch):
    """These boxes are so small that they would never be padded into planes."""
    monkeypatch.setattr(lattice, "_MOST_PADDED", 0 if request.param == "gathered" else 100)
    return request.param


def answers(model):
    direction = random_vector(model)
    solution = model.solve(model.unknowns.values + 0.01 * direction)
    return solution.predicted, solution.tangent(direction), solution.gradient(), solution.hessian_action(direction)


@pytest.mark.parametrize(
    ("cell", "degree", "elastic", "geometry", "distortion"),
    [
        pytest.param("quadrilateral", 4, False, 2, 1.0, marks=pytest.mark.parallel),
        pytest.param("quadrilateral", 3, True, 1, 1.0, marks=pytest.mark.parallel(three=True)),
        ("hexahedron", 3, False, 1, 0.0),
        ("hexahedron", 2, True, 1, 1.0),
    ],
)
def test_it_agrees_with_the_sparse_path(cell, degree, elastic, geometry, distortion, either_order):
    ours, witness = models(cell, degree, elastic, geometry, distortion)
    if ours.comm.size == 1:
        assert (ours.system.order.places is None) == (either_order == "gathered")
    for found, expected in zip(answers(ours), answers(witness), strict=True):
        close(found, expected, 1e-10)


@pytest.mark.parametrize("end", [0.004, 0.008, 0.012, 0.2])
def test_short_runs_and_short_windows_agree(end, either_order):
    ours, witness = models(
        "quadrilateral", 4, False, 2, end=end, memory=8 * 169 * (40 if either_order == "gathered" else 90)
    )
    for found, expected in zip(answers(ours), answers(witness), strict=True):
        close(found, expected, 1e-10)


@pytest.mark.parallel
def test_the_shorter_step_of_undamped_nodes_agrees(either_order):
    ours, witness = models("quadrilateral", 2, False, distortion=0.0, damped=False, count=24)
    for found, expected in zip(answers(ours), answers(witness), strict=True):
        close(found, expected, 1e-10)


def test_pyadjoint_agrees_whatever_the_precision_of_the_history():
    (model,) = models("quadrilateral", 4, False, 2, end=0.02, kinds=[True], history="single")
    assert (verdict := fa.check(model, hessian=False)), verdict


@pytest.mark.parallel
def test_a_single_history_gives_the_same_data_and_fits_where_a_double_one_does_not():
    (probe,) = models("quadrilateral", 4, False, 2, kinds=[True])
    widest = max(probe.comm.allgather(probe.system.layout.local))
    single, double = (
        next(models("quadrilateral", 4, False, 2, end=2.0, kinds=[True], history=each, memory=8 * widest * 500))
        for each in ("single", "double")
    )
    found, expected = single.solve(), double.solve()
    assert (found.predicted == expected.predicted).all()
    gather = single.unknowns.gather
    close(gather(found.gradient()), gather(expected.gradient()), 1e-6)
    assert single.system.runs["forward"] == 1 < double.system.runs["forward"]
    close(gather(found.kernel([3, 13])), gather(expected.kernel([3, 13])), 1e-6)
    with pytest.raises(fa.InputError, match="history must be"):
        next(models("quadrilateral", 4, False, history="half"))


def standing_wave(elastic, history):
    """A nanometre in 2 km of rock, on distorted cells at map coordinates: (the model, its data, their slope)."""
    width, east, amplitude, times = 2000.0, 5e5, 1e-9, np.array([0.3, 0.8])
    mesh, tags = distorted_box("quadrilateral", 3, 1, 1.0)
    mesh.geometry.x[:, :2] = width * mesh.geometry.x[:, :2] + [east, 4e6]
    space = fem.functionspace(mesh, ("Lagrange", 4, (2,) if elastic else ()))
    t, speed, density = (fem.Constant(mesh, each) for each in (0.0, 1800.0, 2500.0))
    mode = amplitude * ufl.sin(np.pi * (ufl.SpatialCoordinate(mesh)[0] - east) / width)
    shared = {"density": density, "history": history, "bcs": [fa.Value(space, tags.find(n), 0.0) for n in (1, 2)]}
    if elastic:
        shared["bcs"] += [fa.Value(space.sub(0), tags.find(n), 0.0) for n in (3, 4)]
        wave = fa.ElasticWave(space, t, 0.8, 0.002, p_speed=3200.0, s_speed=speed, initial=[0, mode], **shared)
    else:
        wave = fa.Wave(space, t, 0.8, 0.002, stiffness=density * speed**2, initial=mode, **shared)
    traces = fa.TraceData(wave.field[1] if elastic else wave.field, [[east + 700, 4e6 + 900]], times, [0, 0], 1e-11)
    model, peak, phase = (
        fa.Model(wave, [speed, density], [traces]),
        amplitude * np.sin(0.35 * np.pi),
        np.pi * times / width,
    )
    assert isinstance(model.system, SpectralSystem)
    return model, peak * np.cos(1800 * phase), -peak * phase * np.sin(1800 * phase)


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parallel
def test_a_standing_wave_in_si_units_has_its_closed_form_in_either_precision(elastic, either_order):
    found = []
    for history in ("double", "single"):
        model, data, slope = standing_wave(elastic, history)
        solution, gather, sizes = model.solve(), model.unknowns.gather, np.array([1800.0, 2500.0])
        close(solution.predicted, data, 1e-4)
        # At a fixed speed the density changes nothing, so its two parts must cancel.
        close(sizes * gather(solution.kernel()), np.outer(1800 * slope, [1, 0]), 1e-4)
        close(sizes * gather(solution.gradient()), [2e22 * 1800 * data @ slope, 0], 1e-4)
        found.append(sizes * gather(solution.hessian_action(model.unknowns.values)))
    close(*found, 1e-5)


def test_its_derivatives_pass_the_dot_product_and_taylor_tests(either_order):
    assert_derivatives(*models("quadrilateral", 3, True, kinds=[True]))


@pytest.mark.parallel
def test_the_default_step_is_the_same_and_a_later_unstable_model_is_refused():
    ours, witness = models("quadrilateral", 4, False, 2, step=None, end=2.0)
    assert len(ours.times) == len(witness.times)
    start, faster = ours.unknowns.values, np.zeros(ours.unknowns.local_size)
    faster[ours.unknowns.slices["a"]] = 1
    close(ours.solve(start + 0.3 * faster).predicted, witness.solve(start + 0.3 * faster).predicted, 1e-9)
    with pytest.raises(fa.SolveError, match="is unstable"):
        ours.solve(start + faster)


@pytest.mark.parametrize(
    ("cell", "degree", "elastic", "geometry", "distortion"),
    [
        ("quadrilateral", 4, False, 2, 1.0),
        pytest.param("quadrilateral", 3, True, 1, 1.0, marks=pytest.mark.parallel(three=True)),
        ("hexahedron", 3, False, 1, 0.0),
    ],
)
def test_with_no_compiler_on_one_rank_the_cached_forms_serve(cell, degree, elastic, geometry, distortion, monkeypatch):
    def refuse(*arguments):
        raise BuildError("no compiler")

    made = models(cell, degree, elastic, geometry, distortion, end=0.04, kinds=[True, True])
    expected = answers(ours := next(made))
    if ours.comm.rank == ours.comm.size - 1:
        monkeypatch.setattr(compiled, "_library", refuse)
    monkeypatch.setattr("cffi.FFI.compile", refuse)
    for found, wanted in zip(answers(fallback := next(made)), expected, strict=True):
        close(found, wanted, 1e-10)
    assert not isinstance(fallback.system._cells, compiled.CompiledCells)


@pytest.mark.parallel
def test_cells_share_their_numbers_only_where_they_are_alike(either_order):
    def traces(spectral):
        mesh = fa.Domain.box([[0, 17], [0, 3.5]], [34, 7], "quadrilateral").mesh
        t, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
        mesh.geometry.x[:, 0] += 0.2 * np.maximum(mesh.geometry.x[:, 0] - 15, 0)
        stiffness = 1 + 1e-7 * ufl.conditional(x[0] < 2.2, 1, 0)
        space, start = fem.functionspace(mesh, ("Lagrange", 2)), ufl.cos(x[0]) * ufl.cos(x[1])
        wave = fa.Wave(space, t, 3.0, 0.1, stiffness=stiffness, initial=start)
        wave.spectral &= spectral
        return fa.Model(wave, [], [fa.TraceData(wave.field, [[1, 1], [9, 2], [16, 3]], [3.0])]).solve().predicted

    close(traces(True), traces(False), 1e-11)
