"""The stability bounds of the affine projection family, from Appendix B of Abadi, Mehrdad and Gholipour."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import lfilter
from scipy.sparse.linalg import LinearOperator, eigs

from rtcancel.analysis.theory.common import StepBounds, Values, checked
from rtcancel.core.errors import InputError
from rtcancel.filters.apa import Apa
from rtcancel.filters.base import UpdateSpec, make_update

MAX_VALUES = 1 << 26  # in all the input matrices together: 512 MB
SETTLING = 4096  # samples of the input that are thrown away
TOLERANCE = 1e-3  # of the eigenvalue, well below the sampling error


def _draw_inputs(apa: Apa, colour: float, samples: int, rng: np.random.Generator) -> Values:
    """Matrices X', as (samples, order, taps), that share no input sample."""
    reach = apa.taps + (apa.order - 1) * apa.spacing
    if samples * max(reach, apa.order * apa.taps) > MAX_VALUES:
        raise InputError(
            f"{samples} samples of {apa} with {apa.taps} taps are too many. Use fewer of either."
        )
    signal = lfilter([1], [1, -colour], rng.standard_normal(SETTLING + samples * reach))[SETTLING:]
    signal = signal.reshape(samples, reach) * np.sqrt(1 - colour**2)
    return signal[:, np.arange(apa.order)[:, None] * apa.spacing + np.arange(apa.taps)]


def _factors(apa: Apa, inputs: Values, rng: np.random.Generator) -> tuple[Values, Values]:
    """X' and D of Eq B5-B7, for the chosen regressors. Near convergence the errors that choose are noise."""
    mask = np.ones((len(inputs), apa.taps))
    if apa.updated_blocks < apa.blocks:
        edges = np.arange(apa.blocks + 1) * apa.taps // apa.blocks
        strengths = np.add.reduceat((inputs**2).sum(1), edges[:-1], axis=1)
        mask = np.repeat((-strengths).argsort(1).argsort(1) < apa.updated_blocks, np.diff(edges), axis=1)
    scores = rng.standard_normal(inputs.shape[:2]) ** 2 / (inputs**2).sum(2)
    chosen = np.take_along_axis(inputs, (-scores).argsort(1)[:, : apa.regressors, None], axis=1)
    moved = chosen * mask[:, None]
    gram = moved @ chosen.transpose(0, 2, 1) + apa.regularization * np.eye(apa.regressors)
    return chosen, np.linalg.inv(gram) @ moved


@checked
def apa_step_bounds(
    *, taps: int, update: UpdateSpec = "apa", colour: float = 0.0, samples: int = 10_000, seed: int = 0
) -> StepBounds:
    """Eq B24 and B22 for Gaussian input, with each expectation a mean over `samples` random matrices.

    The second term of Eq B22 is left out. It marks where an eigenvalue of G reaches -1, and as G maps
    covariances to covariances, another has reached +1 by then. Both bounds assume that successive matrices
    are independent, and with half the blocks or fewer a real filter blows up below them.
    """
    apa = make_update(update)
    if not isinstance(apa, Apa):
        raise InputError(f'these bounds are for the apa update, not {apa.name}. NLMS is "apa:order=1".')
    apa = apa.resolved(taps=taps, normalize=False)
    if not max(2, apa.regressors) <= taps <= samples:
        raise InputError(
            "these bounds need 2 taps or more, no fewer than regressors and no more than samples."
        )
    rng = np.random.default_rng(seed)
    inputs, gains = _factors(apa, _draw_inputs(apa, colour, samples, rng), rng)
    rows, gain_rows = inputs.reshape(-1, taps), gains.reshape(-1, taps)
    mean = rows.T @ gain_rows / samples  # E[X D]

    def apply(vector: Values) -> Values:
        """M^-1 N, on a weighting matrix rather than on its taps^2 entries in a column."""
        inner = (gain_rows @ vector.reshape(taps, taps)).reshape(gains.shape) @ gains.transpose(0, 2, 1)
        return solve_continuous_lyapunov(mean, rows.T @ (inner @ inputs).reshape(-1, taps) / samples).ravel()

    operator = LinearOperator((taps**2, taps**2), apply, dtype=float)
    start = np.eye(taps).ravel()
    largest = eigs(operator, 1, v0=start, ncv=min(8, taps**2), tol=TOLERANCE, return_eigenvectors=False)
    return StepBounds(float(2 / np.linalg.eigvals(mean).real.max()), float(1 / abs(largest[0])))
