"""What one type of problem adds to the report, in a module named as in ``files.types``.

``figures(outcome)`` is collective, and gives titled figures on rank 0, or functions that draw them. An optional
``window(outcome)`` gives the interval of each axis that all the pictures show.
"""
