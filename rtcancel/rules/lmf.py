from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals

CAPPED_STEP = 8.0  # full steps: the cap holds until the error is 12 dB down, as LMF slows sharply from there
UNCAPPED_STEP = 0.05  # full steps: stable on signals of about unit power


class Lmf(Rule):
    """Least mean fourth, or NLMF with nlms: good in bounded noise, poor in impulsive noise.

    The step is 2 mu e^2 (Zerguine, Eq 9 and 10 at alpha = 0). With `normalize` it is capped at the full step,
    without which large errors make it diverge.
    """

    name = "lmf"
    source = "Walach and Widrow 1984, as in Zerguine 2012"

    step: float = parameter(
        lambda rule: (CAPPED_STEP if rule.normalize else UNCAPPED_STEP) * rule.full_step,
        "the step size, mu",
        low=0,
    )

    @property
    def largest_step(self) -> None:
        """Unknown, as it hangs on the size of the error."""

    def next_step(self, now: Signals) -> float:
        step = 2 * self.step * now.error**2
        return min(step, self.full_step) if self.normalize else step
