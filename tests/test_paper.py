"""The rows of the paper's tables that vary little between instances are met within a factor of two."""

import numpy as np
import pytest

from benchmarks import paper
from benchmarks.paper_problems import EXPERIMENTS, factorization


def assert_near_printed(number, size, seeds, is_stable):
    experiment, counts = EXPERIMENTS[number], {}
    for seed in range(seeds):
        instances = experiment.instances(size, np.random.default_rng(seed))
        for instance, printed in zip(instances, experiment.printed[size], strict=True):
            for rule, count in zip(list(instance.rules)[:-1], printed, strict=True):
                if is_stable(*instance.row[1:], rule):
                    result = instance.run(rule, max_iters=int(10 * count))
                    assert result.status == "optimal", (instance.row, rule)
                    counts.setdefault((instance.row, rule, count), []).append(result.iterations)
    assert counts
    for (row, rule, printed), found in counts.items():
        assert printed / 2 <= np.mean(found) <= 2 * printed, (row, rule, found)


def test_table_1():
    def is_stable(q, p, rule):
        return (q, p) == (2, 2) or (p == 2 and rule != "2/(t+2)") or (p == 1.6 and rule == "Algorithm 2")

    assert_near_printed(1, 1000, 1, is_stable)


def test_table_2():
    def is_stable(p, weight, rule):
        return weight >= 10 if rule == "Algorithm 2" else weight == 50 and (p == 2 or rule == "Nesterov")

    assert_near_printed(2, 1000, 1, is_stable)


def test_table_3():
    assert_near_printed(3, 100, 6, lambda k, rule: k == 10 or rule == "Algorithm 2")


def test_the_papers_start_ends_at_rank_one():
    instance = next(factorization(30, np.random.default_rng(0)))
    instance.run("Algorithm 2", max_iters=2000)
    assert all(np.linalg.matrix_rank(factor.value) == 1 for factor in instance.start)


@pytest.mark.parametrize("number", EXPERIMENTS)
def test_the_command_prints_a_table_and_draws_a_figure(number, tmp_path, capsys):
    paper.main(["--tables", str(number), "--max-iters", "10", "--figures", str(tmp_path)])
    assert "| Algorithm 2 |" in capsys.readouterr().out
    assert (tmp_path / f"paper_figure_{number}.png").stat().st_size > 1000
