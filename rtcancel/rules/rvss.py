from rtcancel.rules.base import Signals
from rtcancel.rules.nrvss import Nrvss, energy_excess


class Rvss(Nrvss):
    """NRVSS with the state itself clipped, so that it neither winds up nor changes sign.

    beta(n+1) = clip(alpha beta(n) + gamma (k x'x - 1) e^2(n)), and the step is beta(n) (Eq 3-4).
    """

    name = "rvss"
    source = "Costa and Bermudez, Um Algoritmo de Passo Variável Robusto ao Ruído de Medição"

    def next_step(self, now: Signals) -> float:
        step = min(max(self.beta, self.step_min), self.step_max)
        self.beta = self.alpha * step + self.gamma * energy_excess(self.k, self.taps, now) * now.error**2
        return step
