from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state

LOWEST_MIX = 0.05  # keeps some LMS in the mix, as LMF alone all but stops once the error is small


class Vpnmn(Rule):
    """Mixes the second and fourth powers of the error, by how correlated successive errors are.

    The step is mu (alpha(n) + 2 (1 - alpha(n)) e^2(n)) (Eq 9, 11), with
    p(n) = beta p(n-1) + (1 - beta) e(n) e(n-1) and alpha(n+1) = delta alpha(n) + gamma p^2(n) (Eq 7-8).
    With `normalize` it is capped at the full step, without which large errors make it diverge.
    """

    name = "vpnmn"
    source = "Zerguine 2012"

    step: float = parameter(lambda rule: 0.8 * rule.full_step, "the step size, mu", low=0)
    delta: float = parameter(0.97, "memory of the mix", low=0, high=1)
    beta: float = parameter(0.98, "memory of the error correlation", low=0, high=1)
    gamma: float = parameter(0.01, "gain on the squared error correlation", low=0)
    alpha_initial: float = parameter(0.8, "first mix: 1 is LMS, 0 is LMF", low=0, high=1)
    alpha_min: float = parameter(
        lambda rule: min(LOWEST_MIX, rule.alpha_initial) * rule.normalize, "lowest mix", low=0, high=1
    )

    alpha: float = state(lambda rule: rule.alpha_initial)
    correlation: float = state()
    last_error: float = state()

    def next_step(self, now: Signals) -> float:
        step = self.step * (self.alpha + 2 * (1 - self.alpha) * now.error**2)
        self.correlation = self.beta * self.correlation + (1 - self.beta) * now.error * self.last_error
        self.last_error = now.error
        self.alpha = min(max(self.delta * self.alpha + self.gamma * self.correlation**2, self.alpha_min), 1.0)
        return min(step, self.full_step) if self.normalize else step
