import math

from rtcancel.core.native import inline
from rtcancel.core.options import parameter
from rtcancel.rules.base import Signals
from rtcancel.rules.vss import STEP_PER_ERROR_POWER, Vss


@inline
def energy_excess(k: float, taps: int, now: Signals) -> float:
    """k x'x - 1, which averages to zero. Where k is not given, k = 1 / (r_x N) from the running power."""
    if not math.isnan(k):
        return k * now.energy - 1
    return now.energy / (now.reference_power * taps) - 1 if now.reference_power > 0 else 0.0


def _gamma(rule: "Nrvss") -> float:
    """The paper's N / 2 times the gamma of VSS, but growing as sqrt(N) from 16 taps, as x'x steadies."""
    return (
        STEP_PER_ERROR_POWER
        * (1 - rule.alpha)
        * rule.full_step
        * min(rule.taps / 2, 2 * math.sqrt(rule.taps))
    )


class Nrvss(Vss):
    """VSS that is driven by the misalignment alone, so that noise does not hold the step up.

    beta(n+1) = alpha beta(n) + gamma (k x'x - 1) e^2(n). beta stays free and signed, and the step is
    |beta(n)| clipped (Eq 8-9, 14).
    """

    name = "nrvss"
    source = "Costa and Bermudez 2008"

    gamma: float = parameter(_gamma, "gain on the squared error")
    k: float = parameter(None, "1 / (reference power x taps); by default from the running power", low=0)

    def next_step(self, now: Signals) -> float:
        step = min(max(abs(self.beta), self.step_min), self.step_max)
        self.beta = self.alpha * self.beta + self.gamma * energy_excess(self.k, self.taps, now) * now.error**2
        return step
