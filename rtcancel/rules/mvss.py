from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state
from rtcancel.rules.limits import STEP_INITIAL, STEP_MAX, STEP_MIN, check_limits, flushed, step_memory

STEP_PER_CORRELATION = 1000.0  # full steps at unit p^2: a correlated error 15 dB down holds the step open


class Mvss(Rule):
    """The step follows the correlation of successive errors, which white noise does not raise.

    p(n) = beta p(n-1) + (1 - beta) e(n) e(n-1) and mu(n+1) = clip(alpha mu(n) + gamma p^2(n)).
    """

    name = "mvss"
    source = "Aboulnasr and Mayyas 1997, a baseline of Tiglea, Candido and Silva"

    alpha: float = parameter(step_memory, "memory of the step", low=0, high=1)
    beta: float = parameter(0.99, "memory of the error correlation", low=0, high=1)
    gamma: float = parameter(
        lambda rule: STEP_PER_CORRELATION * (1 - rule.alpha) * rule.full_step,
        "gain on the squared error correlation",
        low=0,
    )
    step_max: float = STEP_MAX
    step_min: float = STEP_MIN
    step_initial: float = STEP_INITIAL

    mu: float = state(lambda rule: rule.step_initial)
    correlation: float = state()
    last_error: float = state()

    def check(self) -> None:
        check_limits(self)

    def next_step(self, now: Signals) -> float:
        step = min(max(self.mu, self.step_min), self.step_max)
        self.correlation = flushed(
            self.beta * self.correlation + (1 - self.beta) * now.error * self.last_error
        )
        self.last_error = now.error
        self.mu = self.alpha * step + self.gamma * self.correlation**2
        return step
