import pytest
from conftest import ROOT


@pytest.mark.timeout(1300)
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_parallel_tests_pass_on(run_python, ranks):
    arguments = "-m", "pytest", "-q", "-m", "parallel", "-p", "no:cacheprovider", "-p", "no:xdist"
    result = run_python(*arguments, ranks=ranks, cwd=ROOT, timeout=1200)
    assert result.returncode == 0, result.stderr[-6000:] + result.stdout[-2000:]
    assert result.stdout.count(" passed") == ranks
