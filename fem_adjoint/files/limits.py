"""Sizes past which input is refused before anything large is allocated. All are far above real use."""

PROBLEM_BYTES = 16 * 2**20
FORMULA_LENGTH = 10_000
FORMULA_DEPTH = 64
ELEMENT_DEGREE = 12
CELLS = 2_000_000_000
BLOCKS = 10_000_000
TIME_STEPS = 10_000_000
DATA_ROWS = 100_000_000
KERNEL_BYTES = 10**14
UNPACKED_BYTES = 2**30
