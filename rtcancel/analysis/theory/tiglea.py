"""The steady state of gamma-VSS-NLMS. Equation numbers are those of Tiglea, Candido and Silva."""

import math

from rtcancel.analysis.theory.common import TINY, SteadyState, checked, nlms_rho
from rtcancel.core.errors import InputError
from rtcancel.core.options import number


def _check_step(step_max: float) -> None:
    if not 0 < step_max < 2:
        raise InputError(f"NLMS converges only for steps between 0 and 2, not {step_max:g}. Change step_max.")


@checked
def gamma_vss_lowest_gamma(*, taps: int, step_max: float = 1.0) -> float:
    """The gamma below which the step never leaves `step_max` (Eq 16-18)."""
    _check_step(step_max)
    rho = nlms_rho(taps)
    if step_max >= 2 / (1 + math.sqrt(rho)):
        return step_max * (1 + math.sqrt(rho)) ** 2 / 4
    return (2 + (rho - 1) * step_max) / (2 * (2 - step_max))


@checked
def gamma_vss_steady_state(
    *, taps: int, noise_power: float, gamma: float, step_max: float = 1.0, approximate: bool = False
) -> SteadyState:
    """By Eq 14-15, or with `approximate` by Eq 19-20, which hold for a gamma of 2 or more."""
    rho = nlms_rho(taps)
    if gamma <= gamma_vss_lowest_gamma(taps=taps, step_max=step_max):
        s = 1.0
    elif approximate:
        s = min(2 / (4 * gamma - step_max * rho), 1.0)
    else:
        middle = 4 * gamma + step_max * (1 - rho)
        s = 4 / (middle + math.sqrt(max(middle**2 - 16 * gamma * step_max, 0)))
    step = step_max * s
    return SteadyState(step * noise_power * rho / (2 - step), step)


@checked
def gamma_vss_gamma_for(*, excess: float, taps: int, noise_power: float, step_max: float = 1.0) -> float:
    """The gamma at which `gamma_vss_steady_state` gives this EMSE (Eq 13-14)."""
    _check_step(step_max)
    rho = nlms_rho(taps)
    if excess >= (highest := noise_power * min(rho * step_max / (2 - step_max), math.sqrt(rho))):
        raise InputError(f"no gamma settles at an excess of {excess:g}. Ask for less than {highest:.3g}.")
    s = 2 * excess / (excess + noise_power * rho) / step_max
    return (excess + noise_power) / (2 * noise_power * s)


@checked
def gamma_vss_mu_s(*, taps: int, noise_power: float, gamma: float, step_max: float = 1.0) -> float:
    """The rate at which the step itself adapts (Eq 21). The rule works this out for itself."""
    divisor = number("gamma times noise_power", gamma * noise_power, TINY)
    return step_max**2 / (3 * divisor * math.log(number("taps", taps, 2)))
