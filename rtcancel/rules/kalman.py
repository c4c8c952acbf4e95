from rtcancel.core.options import parameter
from rtcancel.rules.base import Rule


class Kalman(Rule):
    """The optimal step for each frequency bin of each partition, from how uncertain its weight is.

    With U a weight's uncertainty, X its reference and S the error's recent power, the gain is
    U X* / (S + sum of U |X|^2 over the partitions). Two filters run, which expect the path to change slowly
    and quickly, and each takes the other's weights when they are clearly better. A step for every weight is
    more than `next_step` can return, so the equations are in filters/partitioned_kalman.py.
    """

    name = "kalman"
    only_with = ("partitioned",)

    slow: float = parameter(
        3e-5, "share of the path's power that the slow filter expects to change a block", low=0, high=1
    )
    fast: float = parameter(2e-2, "the same for the fast filter", low=0, high=1)
