"""The keys of ``gauge`` under ``[equation]``."""

from fem_adjoint.files.keys import Flag, Number, Table
from fem_adjoint.files.value_keys import PART

BALANCE = Flag("Spread any excess of the sources evenly as a sink; otherwise an excess is an error.", default=False)
GAUGE = Table(
    "Settles the constant that an insulated problem leaves open.",
    keys={
        "mean": Number("The mean of u.", default=0.0),
        "region": PART.but("The region or boundary that the mean is over.", default="all"),
        "balance": BALANCE,
    },
)
