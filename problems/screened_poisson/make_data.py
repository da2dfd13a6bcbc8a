"""Write synthetic.csv: the solution of the second-difference equations for m = 0.3, in closed form."""

from pathlib import Path

import numpy as np

x = np.arange(101)
decay = np.arccosh(1 + 0.3 / 2)
u = np.sinh(decay * (50 - abs(x - 50))) / (2 * np.sinh(decay) * np.cosh(50 * decay))
table = np.column_stack([x, u])
np.savetxt(Path(__file__).with_name("synthetic.csv"), table, "%.17g", ",", header="x,value", comments="")
