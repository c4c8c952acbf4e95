"""The models against simulation and against each other, away from the papers' own examples."""

import math

import numpy as np
import pytest
from pytest import approx

from rtcancel import InputError
from rtcancel.analysis import ensemble, theory
from rtcancel.analysis.ensemble import binned, decibels, mean_db, run_ensemble
from rtcancel.analysis.scenarios import SOURCES, Scenario, unit_norm
from rtcancel.filters.base import make_update

PATH = unit_norm(np.random.default_rng(0).uniform(-1, 1, 24))
SETTING = {"path": PATH, "samples": 4000, "noise_power": 1e-3, "colour": 0.5, "input_power": 2.0}


def simulate(update, rule, runs=100, **scenario):
    pair = update, {"normalize": False, **rule}
    return run_ensemble(Scenario(**{"taps": len(PATH)} | scenario), {"": pair}, runs=runs, width=100)[""]


@pytest.mark.parametrize(
    ("update", "rule", "model", "settings", "within_db"),
    [
        (
            "lms",
            "vss",
            theory.vss_learning_curve,
            {"alpha": 0.999, "gamma": 2e-6, "step_initial": 0.002},
            0.7,
        ),
        (
            "lms",
            "nrvss",
            theory.nrvss_learning_curve,
            {"alpha": 0.9995, "gamma": 2e-6, "step_initial": 0.002},
            1,
        ),
        (
            "nlms",
            "rvss",
            theory.rvss_learning_curve,
            {"alpha": 0.999, "gamma": 5e-4, "step_initial": 0.2},
            1,
        ),
        ("nlms", "vpnmn", theory.vpnmn_learning_curve, {"step": 0.05}, 1),
    ],
)
def test_learning_curves_follow_simulation(update, rule, model, settings, within_db):
    curves, predicted = simulate(update, {"name": rule, **settings}, **SETTING), model(**SETTING, **settings)
    assert abs(decibels(curves.excess.mean(0) / binned(predicted.excess, 100))).max() < within_db
    np.testing.assert_allclose(curves.step.mean(0), binned(predicted.step, 100), rtol=0.25)


def test_nrvss_with_a_wrong_k_is_predicted():
    rule = {"alpha": 0.999, "gamma": 1e-3, "step_initial": 0.005, "k": 0.7 / 24}
    setting = {"path": PATH, "samples": 30_000, "noise_power": 0.01}
    measured = mean_db(simulate("lms", {"name": "nrvss", **rule}, 10, **setting).between(15_000).excess)
    assert measured == approx(decibels(theory.nrvss_learning_curve(**setting, **rule).excess[-1]), abs=0.5)


@pytest.mark.parametrize("name", ["vss", "nrvss"])
def test_steady_state_is_where_the_curve_ends_and_gamma_leads_back_to_it(name):
    setting = {"noise_power": 0.02, "alpha": 0.999, "input_power": 3.0}
    gamma = getattr(theory, f"{name}_gamma_for")(excess=1e-4, taps=24, **setting)
    steady = getattr(theory, f"{name}_steady_state")(gamma=gamma, taps=24, **setting)
    model = getattr(theory, f"{name}_learning_curve")
    curve = model(path=PATH, samples=60_000, step_initial=0.005, gamma=gamma, **setting)
    assert steady.excess == approx(1e-4)
    # Eq 37 drops terms in the EMSE over the noise power, which the curve keeps.
    assert (curve.excess[-1], curve.step[-1]) == approx((*steady,), rel=0.06 if name == "nrvss" else 1e-4)


@pytest.mark.parametrize(("wanted_db", "step_max"), [(-26, 1.0), (-33, 1.0), (-34, 0.5)])
def test_gamma_vss_reaches_the_emse_asked_for(wanted_db, step_max):
    setting = {"taps": 64, "noise_power": 0.01, "step_max": step_max}
    gamma = theory.gamma_vss_gamma_for(excess=10 ** (wanted_db / 10), **setting)
    assert decibels(theory.gamma_vss_steady_state(gamma=gamma, **setting).excess) == approx(wanted_db)
    rule = {"name": "gamma-vss", "gamma": gamma, "noise_power": 0.01, "step_max": step_max}
    curves = simulate("nlms", rule, 8, taps=64, samples=40_000)
    assert mean_db(curves.between(20_000).excess) == approx(wanted_db, abs=0.4)


@pytest.mark.parametrize(("taps", "mu"), [(128, 0.2), (128, 1.0), (16, 1.5)])
def test_gamma_vss_formulas_as_printed(taps, mu):
    m, setting = taps, {"taps": taps, "noise_power": 0.01, "step_max": mu}
    high = mu / 2 * ((m - 1) / (m - 2) + math.sqrt(m / (m - 2)))
    eq_18 = high if mu >= 1 else (m - 2 + mu) / ((m - 2) * (2 - mu))
    assert theory.gamma_vss_lowest_gamma(taps=taps, step_max=mu) == approx(eq_18)
    assert theory.gamma_vss_steady_state(gamma=0.99 * eq_18, **setting).step == mu
    assert theory.gamma_vss_steady_state(gamma=1.01 * eq_18, **setting).step < mu
    eq_19, eq_20 = 2 * (m - 2) / (20 * (m - 2) - mu * m), mu * 0.01 * m / (20 * (m - 2) - 2 * mu * (m - 1))
    assert theory.gamma_vss_steady_state(gamma=5, approximate=True, **setting) == approx((eq_20, mu * eq_19))


def test_vpnmn_at_a_mix_of_one_is_nlms():
    setting = {"noise_power": 0.01, "alpha": 1}
    assert theory.vpnmn_steady_state(step=0.5, **setting).excess == approx(0.01 * 0.5 / 1.5)
    assert theory.vpnmn_steady_state(step=2, **setting).excess == math.inf
    assert theory.vpnmn_step_bounds(excess=0.05, **setting).mean == 2
    assert theory.vpnmn_tracking(path=[1, 1j], step=0.5, **setting) == approx(0.01 * 0.5 / 1.5)
    assert theory.vpnmn_step_bounds(noise_power=0.01, excess=0.05, alpha=0).mean == approx(2 / 0.18)  # Eq 21


def test_apa_bounds_match_the_full_matrices_of_eq_b22():
    """With both of its terms, and Kronecker products written out."""
    rng, taps = np.random.default_rng(1), 8
    x = rng.standard_normal((40_000, taps))
    mask = np.repeat((x**2).reshape(-1, 2, 4).sum(2).argsort(1), 4, axis=1)
    xd = x[:, :, None] * (mask * x / (mask * x**2).sum(1, keepdims=True))[:, None]
    mean, eye = xd.mean(0), np.eye(taps)
    m = np.kron(mean, eye) + np.kron(eye, mean)
    n = np.einsum("tij,tkl->ikjl", xd, xd, optimize=True).reshape(m.shape) / len(x)
    roots = np.linalg.eigvals(np.block([[m / 2, -n / 2], [np.eye(taps**2), 0 * m]]))
    first = 1 / np.linalg.eigvals(np.linalg.solve(m, n)).real.max()
    second = 1 / roots.real[abs(roots.imag) < 1e-9].max(initial=1e-9)
    bounds = theory.apa_step_bounds(taps=taps, update="apa:order=1,blocks=2,updated_blocks=1", samples=40_000)
    assert bounds == approx((2 / np.linalg.eigvals(mean).real.max(), min(first, second)), rel=0.02)


def test_abadi_table_4_fits_16_taps():
    assert theory.apa_step_bounds(taps=16, colour=0.9).mean == approx(3.2658, abs=0.05)
    partial = theory.apa_step_bounds(taps=16, update="apa:updated_blocks=3", colour=0.9)
    assert partial.mean_square == approx(1.4723, abs=0.03)


@pytest.mark.parametrize("taps", [16, 32, 256])
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("blocks", ["updated_blocks=2", "updated_blocks=3", "blocks=8,updated_blocks=3"])
def test_partial_updates_are_stable_just_below_their_warning(taps, order, blocks):
    update = f"apa:order={order},{blocks}"
    bound = make_update(update).resolved(taps=taps, normalize=False).step_bound
    curves = simulate(
        update, {"name": "fixed", "step": 0.9 * bound}, 2, taps=taps, samples=30_000, colour=0.9
    )
    assert mean_db(curves.between(20_000).error) < -5


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (theory.vss_steady_state, {"taps": 2.5, "noise_power": 1, "alpha": 0.9, "gamma": 1}, "whole number"),
        (
            theory.vss_steady_state,
            {"taps": 8, "noise_power": -20, "alpha": 0.9, "gamma": 1},
            "noise_power must",
        ),
        (theory.nrvss_steady_state, {"taps": 8, "noise_power": 1, "alpha": 1, "gamma": 1}, "never settles"),
        (theory.gamma_vss_gamma_for, {"taps": 8, "noise_power": 1, "excess": 5}, "Ask for less than"),
        (theory.gamma_vss_gamma_for, {"taps": 2, "noise_power": 1, "excess": 0.1}, "3 taps or more"),
        (theory.gamma_vss_lowest_gamma, {"taps": 8, "step_max": 2}, "between 0 and 2"),
        (
            theory.vpnmn_learning_curve,
            {"path": "x", "samples": 9, "noise_power": 1, "step": 1},
            "impulse resp",
        ),
        (theory.apa_step_bounds, {"taps": 8, "update": "lms"}, "for the apa update"),
        (theory.apa_step_bounds, {"taps": 16, "update": "apa:updated_blocks=1"}, "unstable at any step"),
        (theory.apa_step_bounds, {"taps": 4096}, "too many"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model(**arguments)


@pytest.mark.parametrize("source", SOURCES)
def test_scenarios_have_the_powers_asked_for(source):
    scenario = Scenario(taps=8, samples=400_000, input=source, noise=source, input_power=4, noise_power=0.1)
    draw = scenario.draw(np.random.default_rng(0))
    assert (draw.reference.var(), draw.noise.var()) == approx((4, 0.1), rel=0.1)


def test_an_ensemble_does_not_hang_on_the_number_of_cores(monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(ensemble, "cores", lambda count=count: count)
        results.append(simulate("apa", {"name": "projection"}, 7, samples=1000, walk=1e-8).excess)
    np.testing.assert_array_equal(*results)
    assert len(np.unique(results[0][:, 0])) == 7
