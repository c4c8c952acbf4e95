from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, Vectors, state
from rtcancel.rules.limits import STEP_INITIAL, STEP_MAX, STEP_MIN, check_limits, flushed, step_memory

PAPER_BETA, PAPER_TAPS = 25.0, 128  # Tiglea, Candido and Silva, Table I
LOWEST_BETA = 4.0  # a steady step of about 0.27, which a long filter needs to converge on speech


class Huang(Rule):
    """The step follows the error power over the noise power, which it estimates from the reference.

    mu(n) = clip(alpha mu(n-1) + (1 - alpha) sigma_e^2 / (beta sigma_v^2)), with
    sigma_v^2 = sigma_e^2 - |r_ex|^2 / sigma_x^2. The powers, and r_ex = E[e x], are smoothed by alpha.
    """

    name = "huang"
    source = "Huang and Lee 2012, a baseline of Tiglea, Candido and Silva"

    alpha: float = parameter(step_memory, "memory of the step and of the powers", low=0, high=1)
    beta: float = parameter(
        lambda rule: max(LOWEST_BETA, PAPER_BETA * min(1, PAPER_TAPS / rule.taps)) / rule.full_step,
        "the steady step is about 1 / beta",
        low=1e-9,
    )
    step_max: float = STEP_MAX
    step_min: float = STEP_MIN
    step_initial: float = STEP_INITIAL

    mu: float = state(lambda rule: rule.step_initial)
    error_power: float = state()
    reference_power: float = state()

    def check(self) -> None:
        check_limits(self)

    def next_step(self, now: Signals, vectors: Vectors) -> float:
        if now.error == 0 or now.energy == 0:  # digital silence says nothing about the noise
            return min(max(self.mu, self.step_min), self.step_max)
        alpha, gain = self.alpha, (1 - self.alpha) * now.error
        explained = 0.0
        for tap in range(len(vectors.memory)):
            correlation = flushed(alpha * vectors.memory[tap] + gain * vectors.regressor[tap])
            vectors.memory[tap] = correlation
            explained += correlation * correlation
        self.error_power = alpha * self.error_power + gain * now.error
        self.reference_power = alpha * self.reference_power + (1 - alpha) * vectors.regressor[0] ** 2
        noise = self.error_power - explained / self.reference_power
        mu = (
            alpha * self.mu + (1 - alpha) * self.error_power / (self.beta * noise)
            if noise > 0
            else self.step_max
        )
        self.mu = min(max(mu, self.step_min), self.step_max)
        return self.mu
