"""The models of VPNMN, for Gaussian noise. Equation numbers are those of Zerguine 2012.

Two misprints are put right: the last term of Eq 37, 48 and 52 has the square of the noise power, and Eq 68
weighs by w w' rather than by |w|^2 I. The paper's N in Eq 35 and 37 is tr(R), as its input has unit power.
`alpha` is the mix, taken as free of fluctuation: 1 is NLMS and 0 is NLMF.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtcancel.analysis.theory.common import TINY, LearningCurve, SteadyState, StepBounds, checked, modes
from rtcancel.core.options import number

DIVERGED = 1e30  # an EMSE from which the model is not followed further


def _slope(alpha: float, error_power: float) -> float:
    """Eq 35, times tr(R)."""
    return alpha + 6 * (1 - alpha) * error_power


def _drive(alpha: float, error_power: float) -> float:
    """Eq 37, times tr(R)^2."""
    return error_power * (
        alpha**2 + 12 * alpha * (1 - alpha) * error_power + 60 * ((1 - alpha) * error_power) ** 2
    )


def _drive_slope(alpha: float, error_power: float) -> float:
    return alpha**2 + 24 * alpha * (1 - alpha) * error_power + 180 * ((1 - alpha) * error_power) ** 2


def _mean_step(step: float, alpha: float, error_power: float) -> float:
    return step * (alpha + 2 * (1 - alpha) * error_power)


@checked
def vpnmn_learning_curve(
    *,
    path: ArrayLike,
    samples: int,
    noise_power: float,
    step: float,
    alpha_initial: float = 0.8,
    delta: float = 0.97,
    beta: float = 0.98,
    gamma: float = 0.01,
    colour: float = 0.0,
    input_power: float = 1.0,
) -> LearningCurve:
    """`nlms` with `vpnmn`, from zero weights (Eq 38-46). delta = 1 with gamma = 0 holds the mix fixed.

    The paper has no model of the mix. Here it follows Eq 7-8 as if successive errors were uncorrelated.
    """
    powers, rotated = modes(path, colour, input_power)
    shares = powers / powers.sum()
    by_mode = powers * rotated**2  # the EMSE of each
    curve = LearningCurve(np.full(samples, np.inf), np.full(samples, np.inf))
    alpha, correlation_power = alpha_initial, 0.0
    for n in range(samples):
        if not 0 <= (excess := float(by_mode.sum())) < DIVERGED:
            break
        error_power = excess + noise_power
        curve.excess[n], curve.step[n] = excess, _mean_step(step, alpha, error_power)
        kept = 1 - 2 * step * _slope(alpha, error_power) * shares
        by_mode = kept * by_mode + step**2 * _drive(alpha, error_power) * shares**2
        correlation_power = beta**2 * correlation_power + ((1 - beta) * error_power) ** 2
        alpha = min(delta * alpha + gamma * correlation_power, 1.0)
    return curve


@checked
def vpnmn_steady_state(*, noise_power: float, step: float, alpha: float = 0.0) -> SteadyState:
    """Eq 52, in which the length cancels out. With the paper's parameters the mix ends at almost 0."""
    if noise_power == 0 and step * alpha < 2:
        return SteadyState(0.0, step * alpha)
    margin = 2 * _slope(alpha, noise_power) - step * _drive_slope(alpha, noise_power)
    if margin <= 0:
        return SteadyState(math.inf, math.inf)
    excess = step * _drive(alpha, noise_power) / margin
    return SteadyState(excess, _mean_step(step, alpha, excess + noise_power))


@checked
def vpnmn_step_bounds(*, noise_power: float, excess: float, alpha: float = 0.8) -> StepBounds:
    """Eq 12 and 48, where `excess` is the paper's C. They hold near convergence, not for a cold start."""
    error_power = excess + noise_power
    return StepBounds(
        mean=2 / (alpha + 3 * (1 - alpha) * error_power),
        mean_square=_slope(alpha, error_power) * excess / _drive(alpha, error_power),
    )


@checked
def vpnmn_tracking(
    *,
    path: ArrayLike,
    noise_power: float,
    step: float,
    alpha: float,
    offset: float = 0.0,
    jitter: float = 0.0,
    colour: float = 0.0,
    input_power: float = 1.0,
) -> float:
    """The EMSE on complex signals, whose path turns by `offset` radians a sample (Eq 66-69).

    `jitter` is tr(Q), the power of a white perturbation that is spread evenly over the taps. The filters
    themselves take only real signals.
    """
    powers, rotated = modes(path, colour, input_power, complex)
    a = 2 * _slope(alpha, noise_power)
    fourth, sixth = 2 * noise_power**2, 6 * noise_power**3  # moments of circular Gaussian noise
    b = alpha**2 + 12 * alpha * (1 - alpha) * noise_power + 36 * (1 - alpha) ** 2 * fourth
    c = alpha**2 * noise_power + 4 * alpha * (1 - alpha) * fourth + 4 * (1 - alpha) ** 2 * sixth
    gain = number("the effective step", step * a / (2 * powers.sum()), TINY)  # mu gamma_o
    if a <= step * b:
        return math.inf
    turn = np.exp(1j * offset)
    x = (1 - gain * powers) / (1 - gain * powers - turn)
    lag = abs(1 - turn) ** 2 * float(abs(rotated) ** 2 @ (1 - 2 * x.real))  # beta_o
    return float(a / (a - step * b) * (jitter * input_power + lag / (2 * gain) + c * step / a))
