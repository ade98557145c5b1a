"""Conjugate gradients on a face that keeps changing can lose to proximal steps, as in deconvolution."""

from fwmodel.solver.settings import RACE_STEPS


class Race:
    """Tests which lowers φ more for its work. The winner goes untested for twice as long each time.

    Work is counted in proximal steps, and it is their turn while `steps_left` is positive.
    """

    def __init__(self) -> None:
        self.steps_left, self._lead, self._skips = 0.0, 0, 0
        self._work = self._to_beat = 0.0

    def cancel(self) -> None:
        self.steps_left = self._work = 0.0

    def after_newton(self, decrease: float, work: float) -> None:
        self._skips -= 1
        if work > 2 * RACE_STEPS and self._skips < 0:
            self.steps_left, self._work, self._to_beat = RACE_STEPS, work, decrease * RACE_STEPS / work

    def after_proximal(self, decrease: float, steps: int) -> None:
        self.steps_left, self._to_beat = self.steps_left - steps, self._to_beat - decrease
        if not decrease > 0:
            self.cancel()
        elif self.steps_left <= 0 and self._work:
            if self._to_beat < 0:
                self._lead = max(self._lead, 0) + 1
                self.steps_left = self._work * 2**self._lead
            else:
                self._lead = min(self._lead, 0) - 1
                self._skips = 2**-self._lead - 1
            self._work = 0.0
