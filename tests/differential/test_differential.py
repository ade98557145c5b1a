import pytest

from tests.differential.__main__ import run
from tests.differential.cases import FAULTS


@pytest.mark.parametrize("seed", [1, 2])
def test_random_models_agree_with_clarabel(seed):
    lines = []
    verdicts = run(200, seed, lines.append)
    assert not any(verdicts[fault] for fault in FAULTS), lines
    assert verdicts["optimal"] >= 0.99 * (verdicts.total() - verdicts["no reference"]), lines
