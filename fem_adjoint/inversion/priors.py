"""What a user can say about an unknown before seeing the data. Like the misfit, no term has a factor ½.

A value marked "per entry" is one number, this rank's values of the unknown, a ``fem.Function`` on its space, or,
for numbers, regions, blocks and sources, the whole list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Σ ((mⱼ − meanⱼ) / sigmaⱼ)²: independent entries. Both are per entry; the mean is the start by default."""

    sigma: Any
    mean: Any = None


@dataclass(frozen=True, eq=False)
class Matern:
    """(m − mean)ᵀ C⁻¹ (m − mean), with C the covariance of a Matérn field of smoothness 2 − dimension/2.

    ``sigma`` (per entry) is the standard deviation at every point, the boundary included. The correlation falls to
    about 0.14 at ``correlation_length``: one length in the mesh's units, or one per axis.
    """

    sigma: Any
    correlation_length: float | Sequence[float]
    mean: Any = None


@dataclass(frozen=True, eq=False)
class Smoothness:
    """∫ Σᵢ weightᵢ (∂(m − reference)/∂xᵢ)² dx, with one weight or one per axis. It leaves the level of m free."""

    weight: float | Sequence[float] = 1.0
    reference: Any = 0.0


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """weight ∫ |∇(m − reference)| dx, which keeps edges sharp. On cells and blocks it is Σ area · |jump|.

    |t| is rounded off to √(t² + smoothing²) − smoothing. By default the rounding changes the cost by at most 1.
    """

    weight: float = 1.0
    smoothing: float | None = None
    reference: Any = 0.0


@dataclass(frozen=True, eq=False)
class Bounds:
    """low ≤ m ≤ high at every model tried. Both are per entry; None leaves that side open."""

    low: Any = None
    high: Any = None


type Prior = Gaussian | Matern | Smoothness | TotalVariation | Bounds
