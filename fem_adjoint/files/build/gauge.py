"""``gauge`` under ``[equation]``."""

from fem_adjoint.equations.gauge import Gauge
from fem_adjoint.errors import InputError
from fem_adjoint.files.build.context import Context
from fem_adjoint.files.build.data import part_measure
from fem_adjoint.files.wording import blame


def stated_gauge(context: Context) -> Gauge | None:
    keys = context.settings["equation"].get("gauge")
    if keys is None:
        return None
    with blame("equation.gauge.region"):
        measure = None if keys["region"] == "all" else part_measure(context, keys["region"])
        if measure is not None and measure.integral_type() == "interior_facet":
            raise InputError("is an interface; name a region or a part of the outer boundary")
    return Gauge(mean=keys["mean"], measure=measure, balance=keys["balance"])
