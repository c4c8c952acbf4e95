import math

from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state

ALPHA_LIMIT = 4.0  # alpha+ in the paper
SIGMOID_LOW = 1 / (1 + math.exp(ALPHA_LIMIT))
SIGMOID_SPAN = 1 - 2 * SIGMOID_LOW
SLOW, MEDIUM, FAST = 0.9998, 0.9995, 0.9984  # memories of the noise estimate, from the paper's Table I
PAPER_GAMMA, PAPER_TAPS = 12.5, 128
LOWEST_GAMMA = 2.0  # a steady step of about 0.27, which a long filter needs to converge on speech


def _theta(rule: "GammaVss") -> float:
    """mu_s times the noise power (Eq 21), with the step counted in full steps."""
    return (rule.step_max / rule.full_step) ** 2 / (3 * rule.gamma * math.log(max(rule.taps, 2)))


class GammaVss(Rule):
    """Full step until the error nears the noise floor, then a steady step of about 1 / (2 gamma).

    The step is step_max s(n), with s a sigmoid of alpha (Eq 4, 6), and
    alpha(n+1) = alpha(n) + mu_s s'(n) (e^2(n) - 2 gamma sigma_v^2 s(n)) (Eq 7-8, 21).
    Unless given, sigma_v^2 is the lowest of three bias-corrected running means of e^2.
    """

    name = "gamma-vss"
    source = (
        "Tiglea, Candido and Silva, A Variable Step Size Adaptive Algorithm with Simple Parameter Selection"
    )

    gamma: float = parameter(
        lambda rule: max(LOWEST_GAMMA, PAPER_GAMMA * min(1, PAPER_TAPS / rule.taps)),
        "higher gives a lower final error and slower tracking",
        low=0.01,
    )
    step_max: float = parameter(lambda rule: rule.full_step, "highest step", low=0)
    noise_power: float = parameter(None, "in the primary's units, squared; by default estimated", low=0)

    alpha: float = state(ALPHA_LIMIT)
    theta: float = state(_theta)
    slow_sum: float = state()
    slow_weight: float = state()
    medium_sum: float = state()
    medium_weight: float = state()
    fast_sum: float = state()
    fast_weight: float = state()

    def next_step(self, now: Signals) -> float:
        sigmoid = 1 / (1 + math.exp(-self.alpha))
        s = (sigmoid - SIGMOID_LOW) / SIGMOID_SPAN
        slope = sigmoid * (1 - sigmoid) / SIGMOID_SPAN
        squared = (now.error * now.unit) ** 2
        noise = self.noise_power
        if math.isnan(noise) and squared > 0:  # digital silence says nothing about the noise
            self.slow_sum = SLOW * self.slow_sum + squared
            self.slow_weight = SLOW * self.slow_weight + 1
            self.medium_sum = MEDIUM * self.medium_sum + squared
            self.medium_weight = MEDIUM * self.medium_weight + 1
            self.fast_sum = FAST * self.fast_sum + squared
            self.fast_weight = FAST * self.fast_weight + 1
            noise = min(
                self.slow_sum / self.slow_weight,
                self.medium_sum / self.medium_weight,
                self.fast_sum / self.fast_weight,
            )
        if noise > 0:
            alpha = self.alpha + self.theta * slope * (squared / noise - 2 * self.gamma * s)
            self.alpha = min(max(alpha, -ALPHA_LIMIT), ALPHA_LIMIT)
        return self.step_max * s
