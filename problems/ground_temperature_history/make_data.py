"""Write synthetic.csv: the half-space's closed form for a cool spell and a recent warming, with 5 mK of noise."""

from pathlib import Path

import numpy as np
from scipy.special import erfc

T0, HEAT_FLOW, CONDUCTIVITY, DIFFUSIVITY = 8.0, 0.06, 2.5, 1e-6 * 365.25 * 86400


def history(year):
    return -0.7 * np.exp(-(((year - 720) / 150) ** 2)) + 1.2 * np.exp((year - 1000) / 60)


def temperature(depth):
    """Each small step of the surface temperature spreads downward as an error function."""
    years = np.linspace(0, 1000, 10001)
    ages = 1000 - (years[1:] + years[:-1]) / 2
    steps = erfc(depth[:, None] / (2 * np.sqrt(DIFFUSIVITY * ages))) @ np.diff(history(years))
    return T0 + HEAT_FLOW * depth / CONDUCTIVITY + steps


if __name__ == "__main__":
    depth = np.arange(20.0, 801.0, 10.0)
    table = np.column_stack([depth, np.random.default_rng(0).normal(temperature(depth), 0.005)])
    np.savetxt(Path(__file__).with_name("synthetic.csv"), table, ["%g", "%.4f"], ",", header="x,value", comments="")
