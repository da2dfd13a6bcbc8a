"""fem-adjoint beside its rivals. Each module has ``run()``, which measures ratios within one run."""
