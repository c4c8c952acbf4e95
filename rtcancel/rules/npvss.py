import math

from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state
from rtcancel.rules.limits import STEP_MAX, STEP_MIN, check_limits

NOISE_LENGTHS = 32  # the estimated noise floor rises over this many filter lengths, so a change is seen first
NOISE_SAMPLES = 4000  # and over no fewer samples


class Npvss(Rule):
    """The step is the share of the error that is not noise.

    mu(n) = step_max max(0, 1 - sigma_v / sigma_e(n)), with sigma_e^2 the smoothed e^2. Unless given,
    sigma_v^2 falls with sigma_e^2 at once, and rises to it slowly.
    """

    name = "npvss"
    source = "Benesty, Rey, Vega and Tressens 2006, a baseline of Tiglea, Candido and Silva"

    memory: float = parameter(
        lambda rule: 1 - 1 / max(2 * rule.taps, 200 * rule.normalize),
        "memory of the error power",
        low=0,
        high=1,
    )
    noise_power: float = parameter(None, "in the primary's units, squared; by default estimated", low=0)
    step_max: float = STEP_MAX
    step_min: float = STEP_MIN

    error_power: float = state()
    floor: float = state()

    def check(self) -> None:
        check_limits(self)

    def next_step(self, now: Signals) -> float:
        if now.error != 0:  # digital silence says nothing about the noise
            self.error_power += (1 - self.memory) * ((now.error * now.unit) ** 2 - self.error_power)
            rise = (self.error_power - self.floor) / max(NOISE_SAMPLES, NOISE_LENGTHS * self.taps)
            self.floor = min(self.floor + rise, self.error_power)
        noise = self.floor if math.isnan(self.noise_power) else self.noise_power
        share = 1 - math.sqrt(noise / self.error_power) if self.error_power > 0 else 0.0
        return max(self.step_max * share, self.step_min)
