"""Problem files against closed forms, and against the same model written in Python."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import close

import fem_adjoint as fa

pytestmark = pytest.mark.parallel

SQUARE = """
mesh = { box = [[0, 2], [0, 1]], cells = [4, 2], shape = "quadrilateral" }
solver.groups = 1
[equation]
type = "diffusion"
conductivity = "k"
[boundary]
xmin = { value = 1 }
xmax = { inflow = 6 }
[unknowns]
k = { start = 2 }
"""


@pytest.fixture
def load(shared_tmp):
    def load(text, *overrides, **files):
        if MPI.COMM_WORLD.rank == 0:
            for name, content in {"problem.toml": text, **{f"{k}.csv": v for k, v in files.items()}}.items():
                (shared_tmp / name).write_text(content)
        MPI.COMM_WORLD.barrier()
        return fa.load(shared_tmp / "problem.toml", overrides)

    return load


def test_every_kind_of_datum_on_a_linear_field(load):
    """u = 1 + 6 x / k."""
    sets = """
    [[data]]
    kind = "value"
    file = "wells.csv"
    [[data]]
    kind = "derivative"
    direction = [3, 4]
    weight = "k * y"
    at = [[0.3, 0.5]]
    [[data]]
    kind = "flux"
    direction = [-2, 0]
    at = [1, 0.2]
    values = [6000]
    sigma = 500
    scale = 1e-3
    [[data]]
    kind = "difference"
    at = [[2, 0], [1, 1]]
    minus = [[0.5, 0.5]]
    [[data]]
    kind = "average"
    region = ["all", "xmax"]
    [[data]]
    kind = "outflow"
    boundary = ["xmin", "ymax"]
    [[data]]
    kind = "field"
    values = "2 + 3 * x"
    sigma = 0.5
    [[data]]
    kind = "value"
    at = [[0, 0]]
    """
    model = load(SQUARE + sets, wells="x,y,value,sigma\n1.5,0.2,5.0,0.25\n0.5,0.7,2.5,1\n").model
    solution = model.solve()
    close(solution.predicted, [5.5, 2.5, 1.8, 6, 4.5, 1.5, 4, 7, 6, 0, 1], 1e-12)
    close(model.unknowns.gather(solution.kernel())[:, 0], [-2.25, -0.75, 0, 0, -2.25, -0.75, -1.5, -3, 0, 0, 0], 1e-12)
    assert solution.misfit == pytest.approx(4 + 8)
    assert list(model.data.sets) == ["value", "derivative", "flux", "difference", "average", "outflow", "value 8"]


def test_all_covers_the_sides_that_are_not_named(load):
    data = '[[data]]\nkind = "value"\nat = [[2, 0.5], [1, 0.5]]\n'
    model = load(SQUARE + data, "boundary.xmin=", 'boundary.all={ value = "1 + 3 * x" }').model
    close(model.solve().predicted, [7, 4], 1e-12)
    assert model.unknowns.gather(model.solve().kernel())[0, 0] < -0.1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('on = "nodes", start = "1 + x + 10 * y"', [1 + x / 2 + 5 * y for y in range(3) for x in range(5)]),
        ('on = "cells", start = "where(x < 1, 1, 2 + y)"', [1, 1, 2.25, 2.25, 1, 1, 2.75, 2.75]),
        ("blocks = [2, 2], start = [1, 2, 3, 4]", [1, 2, 3, 4]),
        ('blocks = [2, 1], start = "x"', [0.5, 1.5]),
        ('on = "cells", start = { file = "k.csv" }', [1.25, 1.75, 2.25, 2.75] * 2),
    ],
)
def test_starts(load, keys, expected):
    model = load(SQUARE, f"unknowns.k={{ {keys} }}", k="x,y,value\n0,0,1\n2,0,3\n0,1,1\n2,1,3\n").model
    close(model.unknowns.gather(model.unknowns.values), expected, 1e-14)


RODS = """
mesh = { box = [[0, 1]], cells = [8] }
equation.type = "diffusion"
boundary.all.value = 0
unknowns = { q = { on = "sources", start = [1, 2, 3] }, s = { start = 0.3 } }
sources = [{ name = "near", at = ["s"], strength = "q" }, { file = "more.csv", strength = "q" }]
data = [{ kind = "value", at = [0.125] }]
"""


def test_sources_take_their_strengths_and_positions_from_unknowns(load):
    model = load(RODS, more="x,strength\n0.5,1\n0.75,10\n").model
    solution = model.solve()
    green = 0.125 * (1 - np.array([0.3, 0.5, 0.75])) * [1, 1, 10]
    close(solution.predicted, [green @ [1, 2, 3]], 1e-13)
    close(model.unknowns.gather(solution.kernel())[0], [*green, -0.125], 1e-13)


def test_data_that_name_a_source_see_it_alone(load):
    named = 'data.0={ kind = "value", at = [0.125, 0.125], source = ["near", 2] }'
    close(load(RODS, named, more="x\n0.5\n0.75\n").model.solve().predicted, [0.125 * 0.7, 3 * 0.125 * 0.25], 1e-13)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('data=[{ kind = "value", file = "far.csv" }]', r"data.0: far.csv row 3 at \(2.5, 0.5\) is outside.* of 0.5"),
        ("boundary.top={ value = 0 }", "boundary.top: the mesh has no boundary 'top'.*xmin.*ymax"),
        ("unknowns.k.start=x", "unknowns.k.start: varies over the mesh"),
        ("unknowns.k={ blocks = [2, 2], start = [1, 2] }", "unknowns.k.start: the unknown k has 4 values, not 2"),
        ('unknowns.k={ on = "nodes", start = "log(x - 1)" }', "unknowns.k.start: is (nan|-inf)"),
        ('unknowns.k={ on = "cells", start = "x", bounds = [0, 1] }', "outside its bounds"),
        ("unknowns.k.start=-1", "conductivity must be positive, but is -1"),
        ("equation.source=sqrt(x - 1)", "source must be a finite number, but is nan at"),
        ('data=[{ kind = "difference", at = [[1, 1]] }]', "data.0: a difference needs minus"),
    ],
)
def test_nonsense_that_parses_is_named(load, override, message):
    with pytest.raises(fa.InputError, match=message):
        load(SQUARE, override, far="x,y\n1,1\n2.5,0.5\n").model.solve()


def test_a_field_from_a_table_takes_its_sigma_and_its_scale(load):
    table = "x,y,value,sigma\n" + "".join(f"{x},{y},{2000 + 3000 * x},500\n" for x in (0, 2) for y in (0, 1))
    data = '[[data]]\nkind = "field"\nfile = "u.csv"\nscale = 1e-3\n'
    assert load(SQUARE + data, u=table).model.solve().misfit == pytest.approx(2 / 0.5**2)
    assert load(SQUARE + data + "sigma = 250\n", u=table).model.solve().misfit == pytest.approx(2 / 0.25**2)


def test_an_average_can_name_its_source(load):
    named = 'data.0={ kind = "average", region = ["all", "all"], source = [1, 2] }'
    close(load(RODS, named, more="x\n0.5\n0.75\n").model.solve().predicted, [2 / 8, 3 * 0.75 * 0.25 / 2], 1e-13)


def test_one_sources_snap_does_not_move_another(load):
    sources = 'sources=[{ at = [1.01], snap = 0.1, strength = "q * s" }, { at = [0.5] }, { at = [-0.01] }]'
    with pytest.raises(fa.InputError, match=r"sources.2.at at \(-0.01\) is outside the mesh"):
        load(RODS, sources)


def test_a_log_at_one_time_keeps_its_values_and_several_times_are_refused(load):
    text = """
    mesh = { box = [[0, 1]], cells = [8] }
    equation = { type = "diffusion", initial = "1 + t" }
    time = { end = 1, step = 0.5 }
    data = [{ kind = "value", file = "log.csv", times = [1] }]
    """
    assert load(text, log="x,value\n0.2,3\n0.7,2\n").model.solve().misfit == pytest.approx(4 + 1)
    with pytest.raises(fa.InputError, match="one value a station, and there are 2 times"):
        load(text, "data.0.times=[0.5, 1]")


def test_all_leaves_the_named_surface_of_an_earth_open(load):
    text = """
    mesh = { box = [[-20, 23], [-20, 0]], cells = [43, 20] }
    equation = { type = "resistivity", resistivity = "where(z < 1, 100, 1)" }
    boundary = { all = { far = true }, ymax = { far = false } }
    data = [{ kind = "survey", file = "line.csv" }]
    """
    line = "4\n# x z\n-3 0\n0 0\n3 0\n6 0\n1\n# a b m n rhoa err\n1 4 2 3 100 0.01\n"
    stated = load(text, line=line).model.solve().predicted
    close(stated, [100], 0.02)
    close(stated, load(text, "boundary=", line=line).model.solve().predicted, 1e-10)


ROD = """
mesh = { box = [[0, 1]], cells = [8] }
equation.type = "diffusion"
boundary.all.value = "(2 * x)^k"
unknowns.k.start = 2
data = [{ kind = "value", at = [0.5], values = [1] }]
"""


def test_a_power_of_zero_has_a_derivative_and_a_root_of_zero_is_named(load):
    model = load(ROD).model
    close(model.unknowns.gather(model.solve().gradient()), [2 * 2 * np.log(2)], 1e-13)
    with pytest.raises(fa.InputError, match="the derivative by k is not a finite number"):
        load(ROD, "boundary.all.value=sqrt(k - 2)").model.solve().gradient()


def test_a_mesh_or_a_step_that_is_too_coarse_draws_a_warning(load, caplog):
    load(ROD, "equation.velocity=[15]")
    load(ROD, "time.end=1", "data.0.times=[0.02]")
    assert not caplog.messages
    load(ROD, "equation.velocity=[17]")
    load(ROD, "time.end=1000", "data.0.times=[0.02]")
    assert "Peclet number is above 1" in caplog.text and "within five default steps of 2" in caplog.text


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (['data.0={ kind = "field", values = 1, sigma = "x - 0.5" }'], "data.0: sigma must be positive"),
        (['data.0={ kind = "field", values = 1 }', "time.end=1"], "data.0.kind: a whole field cannot be observed"),
        (["sources=[{ at = [0.3] }]", 'candidates=[{ kind = "value", at = [0.2], source = 0 }]'], "all act together"),
    ],
)
def test_data_that_cannot_mean_what_they_say_are_refused(load, overrides, message):
    with pytest.raises(fa.InputError, match=message):
        _ = load(ROD, *overrides).candidates


def test_an_average_takes_a_named_side_by_its_number(load):
    close(load(SQUARE, 'data=[{ kind = "average", region = 2 }]').model.solve().predicted, [7], 1e-12)
