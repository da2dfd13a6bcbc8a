"""The ``diffusion`` type."""

from typing import Any

import ufl
from dolfinx import fem

from fem_adjoint.equations.boundary import Inflow, Transfer, Value
from fem_adjoint.equations.diffusion import Diffusion
from fem_adjoint.files.build.context import Context
from fem_adjoint.files.build.data import steady_observations
from fem_adjoint.files.build.gauge import stated_gauge
from fem_adjoint.files.build.sources import point_sources
from fem_adjoint.files.build.values import Symbols
from fem_adjoint.files.wording import blame
from fem_adjoint.sensitivity.model import Model


def build(context: Context) -> Model:
    space = lagrange_space(context)
    arguments = diffusion_arguments(context, space)
    arguments["gauge"] = stated_gauge(context)
    with blame("equation"):
        equation = Diffusion(space, **arguments)
    return context.model(equation, observations(context, equation, "data"))


def observations(context: Context, equation: Any, section: str) -> list[Any]:
    return steady_observations(context, section, equation.field, -equation.conductivity * ufl.grad(equation.field))


def lagrange_space(context: Context) -> Any:
    return fem.functionspace(context.mesh, ("Lagrange", context.settings["equation"]["degree"]))


def diffusion_arguments(context: Context, space: Any, symbols: Symbols | None = None) -> dict[str, Any]:
    """The keywords of ``Diffusion``. ``symbols`` are further names that formulas may use, such as t."""
    keys = context.settings["equation"]
    arguments = {
        name: context.coefficient(keys.get(name), f"equation.{name}", symbols)
        for name in ("conductivity", "reaction", "source")
    }
    if "velocity" in keys:
        arguments["velocity"] = [context.coefficient(each, "equation.velocity") for each in keys["velocity"]]
    bcs = boundary_conditions(context, space, symbols)
    return arguments | {"bcs": bcs, "sources": point_sources(context, symbols), "lumped": keys["lumped"]}


def boundary_conditions(context: Context, space: Any, symbols: Symbols | None = None) -> list[Any]:
    """The ``value``, ``inflow`` and ``transfer`` of each part."""
    domain, conditions = context.domain, list[Any]()
    for part, but, side in context.sides():
        given = {
            name: context.coefficient(side[name], f"boundary.{part}.{name}", symbols)
            for name in ("value", "inflow", "transfer", "ambient")
            if name in side
        }
        with blame(f"boundary.{part}"):
            if "value" in given:
                conditions.append(Value(space, domain.facets(part, but), given["value"]))
            if "inflow" in given:
                conditions.append(Inflow(domain.ds(part, but), given["inflow"]))
            if "transfer" in given:
                conditions.append(Transfer(domain.ds(part, but), given["transfer"], given.get("ambient", 0.0)))
    return conditions
