"""Pictures that one type of problem adds: ``figures(outcome)`` in a module named as in ``files.types``."""
