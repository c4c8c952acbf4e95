from rtcancel.core.errors import InputError
from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state

STEP_PER_ERROR_POWER = 4.0  # full steps at unit error power: the step starts to close at 6 dB of cancellation
LOWEST_STEP = 0.02  # full steps; keeps a filter on coloured input converging once its error is small


class Vss(Rule):
    """The step follows the smoothed squared error.

    beta(n+1) = alpha beta(n) + gamma e^2(n), and the step is beta(n) clipped (Costa 2008, Eq 5-6).
    """

    name = "vss"
    source = "Kwong and Johnston 1992, as in Costa and Bermudez 2008"

    alpha: float = parameter(
        lambda rule: 1 - 1 / max(200, 4 * rule.taps), "memory of the step", low=0, high=1
    )
    step_max: float = parameter(lambda rule: rule.full_step, "highest step", low=0)
    step_min: float = parameter(
        lambda rule: LOWEST_STEP * min(rule.step_max, rule.full_step) * rule.normalize, "lowest step", low=0
    )
    step_initial: float = parameter(lambda rule: rule.step_max, "first step", low=0)
    gamma: float = parameter(
        lambda rule: STEP_PER_ERROR_POWER * (1 - rule.alpha) * rule.full_step, "gain on the squared error"
    )

    beta: float = state(lambda rule: rule.step_initial)

    def check(self) -> None:
        if self.step_min > self.step_max:
            raise InputError(
                f"{self.name}: step_min ({self.step_min:g}) is above step_max ({self.step_max:g}). "
                "Lower the one or raise the other."
            )

    def next_step(self, now: Signals) -> float:
        step = min(max(self.beta, self.step_min), self.step_max)
        self.beta = self.alpha * self.beta + self.gamma * now.error**2
        return step
