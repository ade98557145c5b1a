import subprocess
import sys

import pytest

from fwmodel.__main__ import lp_over_lq
from tests.checks import clarabel_value


def test_the_demo_runs_outside_the_checkout_and_both_solvers_agree(tmp_path):
    command = [sys.executable, "-m", "fwmodel", "--size", "40"]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    rows = {cells[0]: cells for cells in map(str.split, lines) if cells}
    expected = clarabel_value(lp_over_lq(40))
    for solver in ("fw", "CLARABEL"):
        assert rows[solver][1] == "optimal"
        assert float(rows[solver][2]) == pytest.approx(expected, rel=1e-5)
