from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state
from rtcancel.rules.limits import STEP_INITIAL, STEP_MAX, STEP_MIN, check_limits, step_memory

STEP_PER_ERROR_POWER = 4.0  # full steps at unit error power: the step starts to close at 6 dB of cancellation


class Vss(Rule):
    """The step follows the smoothed squared error.

    beta(n+1) = alpha beta(n) + gamma e^2(n), and the step is beta(n) clipped (Costa 2008, Eq 5-6).
    """

    name = "vss"
    source = "Kwong and Johnston 1992, as in Costa and Bermudez 2008"

    alpha: float = parameter(step_memory, "memory of the step", low=0, high=1)
    step_max: float = STEP_MAX
    step_min: float = STEP_MIN
    step_initial: float = STEP_INITIAL
    gamma: float = parameter(
        lambda rule: STEP_PER_ERROR_POWER * (1 - rule.alpha) * rule.full_step, "gain on the squared error"
    )

    beta: float = state(lambda rule: rule.step_initial)

    def check(self) -> None:
        check_limits(self)

    def next_step(self, now: Signals) -> float:
        step = min(max(self.beta, self.step_min), self.step_max)
        self.beta = self.alpha * self.beta + self.gamma * now.error**2
        return step
