from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule, Signals, state

FAST_LENGTHS = 20  # filter lengths at the first step: enough for coloured input, where white needs 5
FAST_SAMPLES = 1000  # and no fewer samples


class Switched(Rule):
    """A large step for a set number of samples, then a small one for good. It does not notice a change."""

    name = "switched"
    source = "Bershad and Bermudez 2020, a baseline of Tiglea, Candido and Silva"

    step_initial: float = parameter(lambda rule: 0.892 * rule.full_step, "mu_1, the first step", low=0)
    step_final: float = parameter(lambda rule: 0.1 * rule.full_step, "mu_2, the step from then on", low=0)
    switch_after: int = parameter(
        lambda rule: max(FAST_SAMPLES, FAST_LENGTHS * rule.taps),
        "n_s, samples at the first step; those with a silent reference do not count",
        low=0,
        high=1e15,
    )

    samples: float = state()

    @property
    def largest_step(self) -> float:
        return max(self.step_initial, self.step_final)

    def next_step(self, now: Signals) -> float:
        if now.energy > 0:
            self.samples += 1
        return self.step_initial if self.samples <= self.switch_after else self.step_final
