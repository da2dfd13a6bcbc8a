"""Invert a survey with pyGIMLi, in its own environment: python gimli.py SURVEY RESULT.json [ITERATIONS]

The 3-D mesh has the settings of pyGIMLi's own example for gallery3d.dat. On the line, lam = 10 brings χ² to 1.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from pygimli import meshtools
from pygimli.physics import ert

start = time.perf_counter()
data = ert.load(sys.argv[1])
data["k"] = ert.createGeometricFactors(data, numerical=False)
options = {"maxIter": int(sys.argv[3])} if sys.argv[3:] else {}
if np.ptp(np.array(data.sensors())[:, 1]) > 0:
    data["err"] = np.full(data.size(), 0.02)
    outline = meshtools.createParaMeshPLC3D(data, paraDepth=12, paraMaxCellSize=3, surfaceMeshQuality=34)
    options["mesh"] = meshtools.createMesh(outline, quality=1.3)
else:
    options["lam"] = 10
manager = ert.ERTManager(data)
# On a machine with few cores pyGIMLi otherwise takes no thread at all for its Jacobian.
manager.fop._core.setThreadCount(len(os.sched_getaffinity(0)))
resistivity = manager.invert(**options)
result = {
    "seconds": time.perf_counter() - start,
    "chi2": manager.inv.chi2(),
    "resistivity": np.array(resistivity).tolist(),
    "centres": np.array(manager.paraDomain.cellCenters()).tolist(),
    "corners": np.array([manager.paraDomain.bb()[0], manager.paraDomain.bb()[1]]).tolist(),
}
Path(sys.argv[2]).write_text(json.dumps(result))
