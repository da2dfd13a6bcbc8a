import base64
import io
from html.parser import HTMLParser

from mpi4py import MPI

import matplotlib.image
import numpy as np
import pytest

import fem_adjoint as fa
from fem_adjoint.commands.invert import invert
from fem_adjoint.files.outcome import Outcome
from fem_adjoint.parallel import on_root
from fem_adjoint.report.markup import Picture
from fem_adjoint.report.page import render
from fem_adjoint.verification.verdict import Verdict

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
AWKWARD = '<script>"$\\x{$"</script> & 井'
PROBLEM = f"""
title = '{AWKWARD}'
mesh = {{ box = [[0, 2], [0, 1]], cells = [6, 4] }}
equation = {{ type = "diffusion", conductivity = "exp(m)", source = "H" }}
boundary.xmin.value = 0
unknowns.m = {{ start = 0, on = "nodes", sigma = 0.5 }}
unknowns.H = {{ start = 1, sigma = 0.5 }}
report.rows = [1, 99]

[[data]]
name = '{AWKWARD}'
kind = "value"
at = [[0.5, 0.2], [1.1, 0.7], [1.8, 0.4]]
values = [0.7, 1.5, 2.2]
sigma = 0.1

[[candidates]]
kind = "value"
at = [[0.2, 0.9], [2, 1]]
"""
BARE = """
mesh = { box = [[0, 1]], cells = [4] }
equation = { type = "diffusion", conductivity = 1 }
boundary.all.value = 0
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts, self.images, self.addresses = {}, [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.texts.setdefault(tag, [])
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            self.images.append(matplotlib.image.imread(io.BytesIO(base64.b64decode(self.addresses[-1].split(",")[1]))))

    def handle_data(self, data):
        if data.strip():
            self.texts[self.lasttag].append(data)


@pytest.fixture
def path(shared_tmp):
    on_root(WORLD, lambda: (shared_tmp / "problem.toml").write_text(PROBLEM, encoding="utf-8"))
    return shared_tmp / "problem.toml"


def test_the_page_of_an_inversion(path, caplog):
    outcome = Outcome(fa.load(path), "invert")
    invert(outcome, path.with_name("restart"), False)
    html = render(outcome)
    source = outcome.problem.model.unknowns.gather(outcome.solution.m)[-1]
    if WORLD.rank:
        assert html == ""
        return
    page = Page(html)
    assert page.texts["h2"] == ["Model", "Data", "Convergence", "Where to measure next", "Kernels", "Field"]
    assert page.texts["h1"] == page.texts["title"] == [AWKWARD] and AWKWARD in page.texts["td"]
    assert "script" not in page.texts and all(address.startswith(("data:", "#")) for address in page.addresses)
    assert f"{source:.6g}" in page.texts["td"] and f"{outcome.solution.misfit:.6g}" in page.texts["td"]
    assert "standard deviation of m" in page.texts["figcaption"]
    assert f"Row 1, {AWKWARD} at (1.1, 0.7): ∂d/∂m, density" in page.texts["figcaption"]
    assert len(page.images) == 7 and "could not be drawn" not in html
    assert "[99] are left out" in caplog.text


def test_a_failed_check_stands_out_and_the_pictures_do_not_depend_on_the_ranks(path):
    def page(comm):
        problem, verdict = fa.load(path, ["report.rows=[]", "solver.groups=1"], comm), Verdict()
        verdict.add_error("dot product", 0.5, 1e-10)
        solution = problem.model.solve()
        return Page(render(Outcome(problem, "check", solution, solution.gradient(), check=verdict)))

    together = page(WORLD)
    if WORLD.rank == 0:
        assert together.texts["h2"] == ["Check", "Model", "Data", "Gradient", "Field"]
        assert "m is 0 throughout." in together.texts["p"]
        assert "The check failed." in together.texts["p"] and "FAILED dot product" in together.texts["pre"][0]
        for first, second in zip(together.images, page(MPI.COMM_SELF).images, strict=True):
            assert np.abs(first - second).mean() < 1e-4


def test_a_problem_with_no_data_and_no_unknowns(shared_tmp):
    on_root(WORLD, lambda: (shared_tmp / "bare.toml").write_text(BARE))
    problem = fa.load(shared_tmp / "bare.toml")
    page = Page(render(Outcome(problem, "predict", problem.model.solve())))
    assert WORLD.rank or (page.texts["h2"], len(page.images)) == (["Field"], 1)


def test_a_picture_that_fails_does_not_fail_the_page(caplog):
    assert "could not be drawn" in Picture("<u>", lambda: 1 / 0).html()
    assert "ZeroDivisionError" in caplog.text
