from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals


class MixedNorm(Rule):
    """A fixed mix of the second and fourth powers of the error.

    The step is mu (alpha + 2 (1 - alpha) e^2) (Zerguine, Eq 4, 9). With `normalize` it is capped at the full
    step, without which large errors make it diverge.
    """

    name = "mixed-norm"
    source = "Tanrikulu and Chambers 1996, as in Zerguine 2012"

    step: float = parameter(lambda rule: 0.5 * rule.full_step, "the step size, mu", low=0)
    alpha: float = parameter(0.5, "the mix: 1 is LMS, 0 is LMF", low=0, high=1)

    def next_step(self, now: Signals) -> float:
        step = self.step * (self.alpha + 2 * (1 - self.alpha) * now.error**2)
        return min(step, self.full_step) if self.normalize else step
