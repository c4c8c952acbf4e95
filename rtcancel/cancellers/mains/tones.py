"""One harmonic of one channel: whether it is there, and its amplitude.

A tone that is not there is only watched, and nothing is subtracted for it. One that is there has a scalar Kalman
filter, for whatever change the shared phase and the channel's level leave unexplained.
"""

from typing import Any

from rtcancel.cancellers.mains import noise
from rtcancel.cancellers.mains.arithmetic import HOP_S, LARGEST_POWER, clip, power, scaled
from rtcancel.cancellers.mains.carrier import CLEAR, DOUBTFUL
from rtcancel.core.native import inline
from rtcancel.core.program import Array, records

# Residuals are summed over two spans. A sum's score is its power over that expected of noise.
BRIEF_MEMORY = 1 - HOP_S / 0.7
LONG_MEMORY = 1 - HOP_S / 15
BRIEF_SCORE = 14.0  # from which a tone is taken to be there
LONG_SCORE = 8.0
DOUBTFUL_SCORE = 20.0  # the same for an alias, which must also be
NARROW_LINE = 3.0  # times its usual brief score: a rhythm such as alpha scores alike over both spans
LOUDEST_ALIAS = 0.5  # of the fundamental's power
FADED = 1.5  # power over its variance, below which a tone is dropped
JUMP = 20.0  # the same for a residual that is taken for a jump
NARROWEST, FIRST, WIDEST = 0.002, 0.01, 0.5  # shares of an ordinary residual that a hop corrects
WIDEST_ALIAS = 0.01
WHITE_SCORE = 2.2  # the brief score at which that share holds; above the trackers', so that they go first
WIDENING = 0.015  # change of its log in a hop, for each unit above or below WHITE_SCORE


def make_tones(channels: int, harmonics: int) -> Array:
    sums = {"sum": complex, "weight": float, "variance": float}
    tones = records(
        channels * harmonics,
        present=bool,
        amplitude=complex,
        uncertainty=float,  # the amplitude's variance
        residual=complex,  # measured in the latest window
        noise=float,  # and its variance; 0 if there is no measurement
        bandwidth=float,
        step=float,
        usual_score=float,
        **noise.FIELDS,
        **{f"{span}_{name}": kind for span in ("brief", "long") for name, kind in sums.items()},
    )
    return tones.reshape(channels, harmonics)


@inline
def drop(tone: Any) -> None:
    tone.present = False
    tone.previous += tone.amplitude
    tone.amplitude = tone.brief_sum = tone.long_sum = 0j
    tone.brief_weight = tone.brief_variance = tone.long_weight = tone.long_variance = 0.0
    tone.usual_score = tone.step = 0.0


@inline
def begin(tone: Any, amplitude: complex, uncertainty: float) -> None:
    drop(tone)
    tone.present, tone.bandwidth = True, FIRST
    tone.amplitude, tone.uncertainty = amplitude, uncertainty
    tone.previous -= amplitude


@inline
def _weigh(tone: Any) -> tuple[float, complex, float]:
    """Add the residual to the brief sum. Returns its weight, the weighted residual, and the sum's score."""
    weight = 1 / (tone.noise + power(tone.residual) / 4)
    value = scaled(tone.residual, weight)
    tone.brief_sum = scaled(tone.brief_sum, BRIEF_MEMORY) + value
    tone.brief_weight = BRIEF_MEMORY * tone.brief_weight + weight
    tone.brief_variance = BRIEF_MEMORY**2 * tone.brief_variance + power(value) + 1 / LARGEST_POWER
    return weight, value, power(tone.brief_sum) / tone.brief_variance


@inline
def watch(tone: Any, kind: int, is_fundamental: bool, fundamental_power: float) -> None:
    """Take in a measurement of an absent tone, and begin it once the evidence is enough."""
    weight, value, score = _weigh(tone)
    tone.long_sum = scaled(tone.long_sum, LONG_MEMORY) + value
    tone.long_weight = LONG_MEMORY * tone.long_weight + weight
    tone.long_variance = LONG_MEMORY**2 * tone.long_variance + power(value) + 1 / LARGEST_POWER
    tone.usual_score += (score - tone.usual_score) * weight / tone.long_weight
    needed = LONG_SCORE
    if kind == DOUBTFUL:
        needed = max(DOUBTFUL_SCORE, NARROW_LINE * tone.usual_score)
    elif is_fundamental and power(tone.residual) > JUMP * tone.noise:
        begin(tone, tone.residual, tone.noise)
        return
    elif score > BRIEF_SCORE:
        begin(tone, scaled(tone.brief_sum, 1 / tone.brief_weight), tone.brief_variance / tone.brief_weight**2)
        return
    if power(tone.long_sum) > needed * tone.long_variance:
        amplitude = scaled(tone.long_sum, 1 / tone.long_weight)
        if kind != DOUBTFUL or power(amplitude) < LOUDEST_ALIAS * fundamental_power:
            begin(tone, amplitude, tone.long_variance / tone.long_weight**2)


@inline
def own_step(tone: Any, kind: int, is_fundamental: bool) -> float:
    """The Kalman gain for the latest residual. The bandwidth widens while residuals keep one direction."""
    score = min(_weigh(tone)[2], BRIEF_SCORE)
    widest = WIDEST_ALIAS if kind == DOUBTFUL else WIDEST
    tone.bandwidth = clip(tone.bandwidth * (1 + WIDENING * (score - WHITE_SCORE)), NARROWEST, widest)
    tone.uncertainty += tone.bandwidth**2 * tone.floor
    if is_fundamental and power(tone.residual) > JUMP * (tone.noise + tone.uncertainty):
        tone.uncertainty += power(tone.residual)
    step = tone.uncertainty / (tone.uncertainty + tone.noise)
    return step if kind == CLEAR else min(step, WIDEST)


@inline
def learn(tone: Any, step: float) -> None:
    change = scaled(tone.residual, step)
    tone.step = step
    tone.amplitude += change
    tone.previous = tone.residual - change
    tone.uncertainty = (1 - step) ** 2 * tone.uncertainty + step**2 * tone.noise
    faded = power(tone.amplitude) < FADED * min(tone.uncertainty, FIRST * tone.floor)
    if faded and power(tone.brief_sum) < LONG_SCORE * tone.brief_variance:
        drop(tone)
