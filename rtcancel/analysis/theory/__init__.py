"""What the papers predict, and which parameters give a wanted result. See docs/research.md.

Powers are plain ratios, not decibels. Steps and parameters are the papers' own, as with `normalize=false`.
"""

from rtcancel.analysis.theory.abadi import apa_step_bounds
from rtcancel.analysis.theory.common import LearningCurve, SteadyState, StepBounds
from rtcancel.analysis.theory.costa import (
    nrvss_gamma_for,
    nrvss_learning_curve,
    nrvss_steady_state,
    rvss_learning_curve,
    vss_gamma_for,
    vss_learning_curve,
    vss_steady_state,
)
from rtcancel.analysis.theory.tiglea import (
    gamma_vss_gamma_for,
    gamma_vss_lowest_gamma,
    gamma_vss_mu_s,
    gamma_vss_steady_state,
)
from rtcancel.analysis.theory.zerguine import (
    vpnmn_learning_curve,
    vpnmn_steady_state,
    vpnmn_step_bounds,
    vpnmn_tracking,
)

__all__ = [
    "LearningCurve",
    "SteadyState",
    "StepBounds",
    "apa_step_bounds",
    "gamma_vss_gamma_for",
    "gamma_vss_lowest_gamma",
    "gamma_vss_mu_s",
    "gamma_vss_steady_state",
    "nrvss_gamma_for",
    "nrvss_learning_curve",
    "nrvss_steady_state",
    "rvss_learning_curve",
    "vpnmn_learning_curve",
    "vpnmn_steady_state",
    "vpnmn_step_bounds",
    "vpnmn_tracking",
    "vss_gamma_for",
    "vss_learning_curve",
    "vss_steady_state",
]
