"""A Kalman filter for a smooth quantity, with its slope and curvature, that finds its own bandwidth.

It follows the phase of the mains, and the level of each channel's hum. The value itself lives with the caller,
who reports how far off it is and applies the changes that come back. Time is counted in hops.
"""

import math
from typing import Any

from rtcancel.cancellers.mains.arithmetic import HOP_S, clip
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, records

NARROWEST, FIRST, WIDEST = 0.15 * HOP_S, 1.0 * HOP_S, 10.0 * HOP_S  # bandwidths, from radians a second
CURVE_MEMORY = 1 - HOP_S / 10  # a curvature that nothing confirms fades in 10 s
RUN_MEMORY = 1 - HOP_S / 0.7  # errors are summed over 0.7 s to see whether they keep to one side
WHITE_RUN = 1.6  # that sum's squared size, in its own standard deviations, at which the bandwidth holds
LONGEST_RUN = 12.0  # and the most that it counts for
WIDENING = 0.012  # change of the log bandwidth in a hop, for each unit above or below WHITE_RUN
LEVEL_WEIGHT = HOP_S / 2  # of each hop, in the two-second means of information and spread
OUTLIER = 9.0  # squared standard deviations: the most that an error counts for in the statistics
JUMP = 25.0  # and the size from which it is taken for a jump in the value


def make_trackers(count: int) -> Array:
    covariance = dict.fromkeys(("vv", "vs", "vc", "ss", "sc", "cc"), float)  # of value, slope and curve
    return records(
        count,
        slope=float,
        curve=float,
        bandwidth=float,
        information=float,  # the usual inverse variance of a measurement
        spread=float,  # how much noisier measurements are than claimed, as when channels share their noise
        previous=float,
        run=float,
        run_variance=float,
        jumped=bool,
        **covariance,
    )


@kernel
def restart(tracker: Any, value_variance: float, slope_variance: float) -> None:
    tracker.slope = tracker.curve = tracker.information = tracker.previous = 0.0
    tracker.run = tracker.run_variance = tracker.vs = tracker.vc = tracker.sc = tracker.cc = 0.0
    tracker.vv, tracker.ss = value_variance, slope_variance
    tracker.bandwidth, tracker.spread = FIRST, 1.0


@inline
def predict(tracker: Any) -> float:
    """Move on by one hop, and return the change in the value."""
    t = tracker
    change = t.slope + t.curve / 2
    t.slope += t.curve
    t.curve *= CURVE_MEMORY
    vs, vc = t.vs + t.ss + t.sc / 2, t.vc + t.sc + t.cc / 2
    t.vv += t.vs + t.vc / 2 + vs + vc / 2
    t.vs, t.vc = vs + vc, vc * CURVE_MEMORY
    t.ss += 2 * t.sc + t.cc
    t.sc = (t.sc + t.cc) * CURVE_MEMORY
    t.cc *= CURVE_MEMORY**2
    if t.information > 0:
        t.cc += t.bandwidth**6 * t.spread / t.information
    return change


@inline
def correct(tracker: Any, error: float, information: float) -> float:
    """Take in a measured error of the value, and return the change to make to it."""
    t = tracker
    t.information += LEVEL_WEIGHT * (information - t.information) if t.information > 0 else information
    surprise = (error - t.previous) ** 2 * information
    t.spread = max(1.0, t.spread + LEVEL_WEIGHT * (min(surprise, OUTLIER * t.spread) - t.spread))
    noise = t.spread / information
    score = error * error / (t.vv + noise)
    _adapt(t, math.copysign(math.sqrt(min(score, OUTLIER)), error))
    t.jumped = score > JUMP
    if t.jumped:
        t.vv += error * error
    inverse = 1 / (t.vv + noise)
    value_gain, slope_gain, curve_gain = t.vv * inverse, t.vs * inverse, t.vc * inverse
    t.slope += slope_gain * error
    t.curve += curve_gain * error
    t.ss -= slope_gain * t.vs
    t.sc -= slope_gain * t.vc
    t.cc -= curve_gain * t.vc
    t.vv, t.vs, t.vc = value_gain * noise, slope_gain * noise, curve_gain * noise
    t.previous = (1 - value_gain) * error
    return value_gain * error


@inline
def _adapt(t: Any, error: float) -> None:
    """Widen while errors keep to one side, and narrow otherwise: the right bandwidth leaves them white."""
    t.run = RUN_MEMORY * t.run + error
    t.run_variance = RUN_MEMORY**2 * t.run_variance + error * error
    if t.run_variance > 0:
        excess = min(t.run * t.run / t.run_variance, LONGEST_RUN) - WHITE_RUN
        t.bandwidth = clip(t.bandwidth * (1 + WIDENING * excess), NARROWEST, WIDEST)
