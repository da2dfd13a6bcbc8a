"""The engine for equations in time: runs forward and backward, and their correlations."""

from fem_adjoint.sensitivity.transient.model import TransientModel

ENGINE = TransientModel
