"""Sizes of a domain's parts, summed over ranks."""

from dolfinx import fem

from fem_adjoint.domain.parts import count_owned
from fem_adjoint.forms.compile import compile_form


def integral(form):
    compiled = compile_form(form)
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(compiled))


def count(domain, entities, facets=False):
    return count_owned(domain.mesh, domain.mesh.topology.dim - facets, entities)
