import signal

import gmsh
import numpy as np
import pytest

import fem_adjoint as fa

INTERRUPTED = """
import os, signal, threading, time
import fem_adjoint as fa

heard = []
signal.signal(signal.SIGTERM, lambda *_: heard.append("SIGTERM"))
fa.Domain.from_gmsh(lambda gmsh: gmsh.model.occ.addDisk(0, 0, 0, 1, 1))
signal.raise_signal(signal.SIGTERM)
print(*heard, flush=True)

def hours_of_meshing(gmsh):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1e-4)
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()

signal.signal(signal.SIGINT, signal.default_int_handler)
fa.Domain.from_gmsh(hours_of_meshing)
"""


def ball(gmsh):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)


def test_silent_and_repeatable(capfd):
    first, second = (fa.Domain.from_gmsh(ball).mesh.geometry for _ in range(2))
    np.testing.assert_array_equal(first.x[first.dofmaps[0]], second.x[second.dofmaps[0]])
    assert capfd.readouterr() == ("", "")
    assert not gmsh.isInitialized()


def test_a_session_of_the_callers_is_left_as_it_was():
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addPoint(0, 0, 0)
        gmsh.model.occ.synchronize()
        fa.Domain.from_gmsh(ball)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
        assert gmsh.option.getNumber("General.Terminal") == 1
    finally:
        gmsh.finalize()


@pytest.mark.parallel
def test_errors_in_the_builder_reach_every_rank():
    with pytest.raises(ZeroDivisionError):
        fa.Domain.from_gmsh(lambda gmsh: 1 / 0)
    with pytest.raises(fa.InputError, match="Gmsh says"):
        fa.Domain.from_gmsh(lambda gmsh: gmsh.model.occ.addLine(1, 2))


def test_signals_are_heard_during_and_after_meshing(run_python):
    result = run_python("-c", INTERRUPTED, timeout=60)
    assert result.stdout == "SIGTERM\n"
    assert "KeyboardInterrupt" in result.stderr
    assert result.returncode == -signal.SIGINT
