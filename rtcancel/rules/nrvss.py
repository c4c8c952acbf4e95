import math

from rtcancel.core.native import inline
from rtcancel.core.options import parameter
from rtcancel.rules.base import Signals
from rtcancel.rules.limits import step_memory
from rtcancel.rules.vss import Vss

# k x'x - 1 takes a filter length to change. Only a much longer memory averages it, and the noise, away.
MEMORY_OVER_VSS = 4
STEP_PER_ERROR_POWER = 2.0  # half that of VSS, as the longer memory keeps the step open for longer


@inline
def energy_excess(k: float, taps: int, now: Signals) -> float:
    """k x'x - 1, which averages to zero. Where k is not given, k = 1 / (r_x N) from the running power."""
    if not math.isnan(k):
        return k * now.energy - 1
    return now.energy / (now.reference_power * taps) - 1 if now.reference_power > 0 else 0.0


def _gamma(rule: "Nrvss") -> float:
    """The paper's N / 2 times a gamma of VSS, but growing as sqrt(N) from 16 taps, as x'x steadies."""
    growth = min(rule.taps / 2, 2 * math.sqrt(rule.taps))
    return STEP_PER_ERROR_POWER * (1 - rule.alpha) * rule.full_step * growth


class Nrvss(Vss):
    """VSS that is driven by the misalignment alone, so that noise does not hold the step up.

    beta(n+1) = alpha beta(n) + gamma (k x'x - 1) e^2(n). beta stays free and signed, and the step is
    |beta(n)| clipped (Eq 8-9, 14).
    """

    name = "nrvss"
    source = "Costa and Bermudez 2008"

    alpha: float = parameter(
        lambda rule: 1 - (1 - step_memory(rule)) / MEMORY_OVER_VSS, "memory of the step", low=0, high=1
    )
    gamma: float = parameter(_gamma, "gain on the squared error")
    k: float = parameter(None, "1 / (reference power x taps); by default from the running power", low=0)

    def next_step(self, now: Signals) -> float:
        step = min(max(abs(self.beta), self.step_min), self.step_max)
        self.beta = self.alpha * self.beta + self.gamma * energy_excess(self.k, self.taps, now) * now.error**2
        return step
