"""How much of a measurement is the recording's own signal, hop by hop.

Hum changes little from one hop to the next, so the change in a measured phasor is nearly all signal. A QRS
complex or a syllable shows as a run of large changes, and the measurements that it touches count for little.
"""

import math
from typing import Any

from rtcancel.cancellers.mains.arithmetic import LARGEST_POWER, power
from rtcancel.core.native import inline

FIELDS = {"previous": complex, "change": float, "floor": float, "recent": float, "heard": int, "loud": int}
FLOOR_WEIGHT = 0.06  # of each hop in the floor
FLOOR_RISE = 1.6  # times the floor: the most that one hop counts for, so that bursts barely lift it
ORDINARY = 3.0  # times the floor: changes up to this are no sign of a burst
LONGEST_BURST = 15  # hops, after which the floor itself must have risen
RECENT_WEIGHT = 0.4  # of each hop in a quick mean, which drags the floor down once it is
FAR_BELOW = 5.0  # this many times lower
WARM_HOPS = 4  # before these the floor is too rough to use


@inline
def evidence_weight(watch: Any, measured: complex, variance: float) -> float:
    """A weight under which no hop counts for much, however loud, and one in a burst counts for little."""
    return math.sqrt(min(watch.floor / variance, 1.0) / (variance + power(measured) / 4))


@inline
def measure_noise(watch: Any, measured: complex) -> float:
    """The variance of this measurement, or 0 where it is not to be used. `watch` has FIELDS."""
    change = power(measured - watch.previous)
    watch.previous = measured
    watch.heard += 1
    if watch.heard == 1 or not change < LARGEST_POWER:
        return 0.0
    change += 1 / LARGEST_POWER
    burst = max(change, watch.change)
    watch.change = change
    watch.recent += RECENT_WEIGHT * (change - watch.recent)
    if watch.heard <= WARM_HOPS:
        watch.floor += (change - watch.floor) / (watch.heard - 1)
        return 0.0
    watch.floor += FLOOR_WEIGHT * (min(change, FLOOR_RISE * watch.floor) - watch.floor)
    watch.loud = watch.loud + 1 if burst > ORDINARY * watch.floor else 0
    if watch.loud > LONGEST_BURST:
        watch.floor *= FLOOR_RISE
    watch.floor = min(watch.floor, FAR_BELOW * watch.recent)
    return max(watch.floor, burst - (ORDINARY - 1) * watch.floor)
