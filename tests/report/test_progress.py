import io
import re
import sys

import cvxpy as cp
import pytest

import fwmodel as fw


class Terminal(io.StringIO):
    def isatty(self):
        return True


def logged(text):
    return [line.split() for line in text.splitlines() if re.match(r"\s+\d+\s+-?\d\.\d+e", line)]


def test_a_solve_is_silent_by_default(blend, capsys):
    fw.solve(blend)
    assert capsys.readouterr() == ("", "")


def test_the_log_shows_the_split_the_iterates_and_the_result(blend, capsys):
    result = fw.solve(blend, verbose=True)
    text = capsys.readouterr().out
    assert re.search(r"f\s+sum_squares\(const\[30×20\] @ weights", text)
    assert re.search(r"g\s+weights\s+simplex", text)
    lines = logged(text)
    assert (int(lines[0][0]), int(lines[-1][0])) == (0, result.iterations)
    assert float(lines[-1][1]) == pytest.approx(result.value)
    assert re.search(r"Status\s+optimal", text)
    assert "\r" not in text


def test_a_long_log_thins_out_and_ends_with_the_last_iterate(blend, capsys):
    with pytest.warns(UserWarning, match="max_iters"):
        fw.solve(blend, verbose=True, corrective="none", step="open_loop", max_iters=345)
    text = capsys.readouterr().out
    assert len(logged(text)) < 40 and logged(text)[-1][0] == "345"
    assert "max_iters=345" in text


def test_a_terminal_gets_a_bar_that_is_cleared_even_after_an_error(blend, monkeypatch):
    monkeypatch.setattr(sys, "stdout", Terminal())
    with pytest.raises(ZeroDivisionError):
        fw.solve(blend, verbose=True, corrective="none", callback=lambda state: 1 / (9 - state.iteration))
    text = sys.stdout.getvalue()
    shares = [int(share) for share in re.findall(r"(\d+)%\|", text)]
    assert shares == sorted(shares) and 0 < shares[-1] < 100
    assert text.endswith(" \r") and "Summary" not in text


def test_presolve_can_end_the_log(capsys):
    x = cp.Variable(2)
    fw.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, x <= 0]), verbose=True)
    assert re.search(r"Status\s+infeasible", capsys.readouterr().out)


def test_the_log_survives_an_ascii_stream(blend, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    fw.solve(blend, verbose=True)
    assert b"optimal" in sys.stdout.buffer.getvalue()
