import pytest

from tests.differential.__main__ import run, share_finished
from tests.differential.verdicts import FAULTS, FINISHED, UNJUDGED


@pytest.mark.parametrize("first", [0, 400])
def test_no_random_model_is_wrong_and_nearly_all_finish(first):
    verdicts = list(run(range(first, first + 400), time_limit=10))
    assert [str(verdict) for verdict in verdicts if verdict.name in FAULTS] == []
    unfinished = "\n".join(str(verdict) for verdict in verdicts if verdict.name not in FINISHED)
    assert share_finished(verdicts) >= 0.99, unfinished
    assert sum(verdict.name == UNJUDGED for verdict in verdicts) <= 0.03 * len(verdicts), unfinished
