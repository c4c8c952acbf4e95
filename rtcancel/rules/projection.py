from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, Vectors
from rtcancel.rules.limits import STEP_MAX, STEP_MIN, check_limits, flushed

PAPER_C = 0.001
MEMORY_SAMPLES, MEMORY_TAPS = (
    10,
    32,
)  # beta = 0.9 suits the paper's 32 taps; a longer filter moves more slowly
HALF_STEP_MISALIGNMENT = 0.25  # for NLMS, whose q is the misalignment over N; K^2 times less for order K


class Projection(Rule):
    """The step follows the smoothed update, which noise averages out of and misalignment does not.

    q(n) = beta q(n-1) + (1 - beta) X (X'X)^-1 e and mu(n) = step_max |q|^2 / (|q|^2 + c) (Eq 39-41, 49-50,
    54-55). q is as long as the weights; blocks that are not updated add zero to it.
    """

    name = "projection"
    source = "Abadi, Mehrdad and Gholipour 2010"

    step_max: float = STEP_MAX
    step_min: float = STEP_MIN
    beta: float = parameter(
        lambda rule: 1 - 1 / (MEMORY_SAMPLES * max(1, rule.taps / MEMORY_TAPS)), "memory of q", low=0, high=1
    )
    c: float = parameter(
        lambda rule: (
            HALF_STEP_MISALIGNMENT / (rule.taps * rule.full_step) ** 2 if rule.normalize else PAPER_C
        ),
        "the |q|^2 that halves the step; higher suits more noise",
        low=0,
    )

    def check(self) -> None:
        check_limits(self)

    def next_step(self, now: Signals, vectors: Vectors) -> float:
        if now.error == 0 or now.energy == 0:  # q holds through digital silence
            return 0.0
        beta = self.beta
        norm = 0.0
        for tap in range(len(vectors.memory)):
            smoothed = flushed(beta * vectors.memory[tap] + (1 - beta) * vectors.direction[tap])
            vectors.memory[tap] = smoothed
            norm += smoothed * smoothed
        return max(self.step_max * norm / (norm + self.c), self.step_min) if norm > 0 else self.step_min
