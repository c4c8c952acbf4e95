from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals


class Fixed(Rule):
    """A constant step."""

    name = "fixed"

    step: float = parameter(lambda rule: 0.3 * rule.full_step, "the step size", low=0)

    def next_step(self, now: Signals) -> float:
        return self.step
