"""`rtcancel reproduce` and `rtcancel compare`, as a user runs them."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pytest import approx
from scipy.signal import lfilter, resample_poly

from rtcancel import AdaptiveFilter
from rtcancel.rules.registry import built_in_rules

from support import ROOT, db

QUICK = ("--taps", 16, "--samples", 8000, "--runs", 8)
RATE = 8000


def ranking(cli, *arguments):
    result = json.loads(cli("compare", *arguments, "--json").out)
    return {row["name"]: row for row in result["ranking"]}, result


@pytest.fixture
def recording(tmp_path):
    """Four seconds whose path changes sign after two."""
    rng = np.random.default_rng(0)
    reference, clean = 0.1 * rng.standard_normal(4 * RATE), 0.003 * rng.standard_normal(4 * RATE)
    primary = lfilter([0, 0.8, -0.4], 1, reference) * np.repeat([1, -1], 2 * RATE) + clean
    for name, signal in (("mic", primary), ("ref", reference), ("clean", clean)):
        soundfile.write(tmp_path / f"{name}.wav", signal, RATE, "DOUBLE")
    return primary, reference, clean


def test_reproduce_prints_and_draws_and_never_overwrites(cli):
    printed = cli("reproduce", "rvss", "--runs", 20).out
    assert all(word in printed for word in ("Paper", "Theory", "Measured", "Does not reproduce. Printed for"))
    assert Path("reproduced/rvss.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in cli("reproduce", "rvss", "-o", "reproduced", status=2).err
    first, again, other = (
        json.loads(cli("reproduce", "RVSS", "--runs", 4, "--json", "--seed", seed).out)["papers"][0]
        for seed in (1, 1, 2)
    )
    assert first["experiments"] == again["experiments"] != other["experiments"]
    assert first["plot"] == str(Path("reproduced-2/rvss.png"))


def test_reproduce_runs_every_paper(cli):
    papers = json.loads(cli("reproduce", "--runs", 1, "--json", "-o", "plots").out)["papers"]
    assert len(papers) == len(list(Path("plots").iterdir())) == 5
    assert "infinite" in [finding["measured"] for finding in papers[0]["experiments"][1]["findings"]]


def test_compare_agrees_with_the_theory_of_nlms(cli):
    steps = (0.05, 0.2, 1)
    rules = [word for step in steps for word in ("--rule", f"fixed:step={step},normalize=false")]
    rows, result = ranking(
        cli, "--taps", 32, *rules, "--target", 20, "--rank-by", "steady", "--change", "flip"
    )
    assert result["target_db"] == -20
    for step, row in zip(steps, rows.values(), strict=True):
        rate = -np.log(1 - step * (2 - step) / 32)
        assert row["steady_db"] == approx(-30 + 10 * np.log10(step / (2 - step) * 32 / 30), abs=0.4)
        assert row["convergence_samples"] == approx(np.log(100) / rate, rel=0.2)
        assert row["recovery_samples"] == approx(np.log(400) / rate, rel=0.2)
        assert row["cost_ns"] > 0


def test_compare_puts_a_users_rule_among_all_the_others(cli):
    own = ROOT / "examples" / "sign_agreement.py"
    rows, _ = ranking(cli, *QUICK, "--rule", own, "--rule", "all")
    assert set(rows) == {f"nlms {rule}" for rule in [own, *built_in_rules()]} - {"nlms kalman"}
    scores = [row["overall_db"] for row in rows.values()]
    assert scores == sorted(scores)


def test_compare_shows_what_colour_does_to_each_update(cli):
    rows, _ = ranking(cli, *QUICK, "--update", "all", "--colour", 0.95, "--change", "none", "--target", 25)
    times = {name.split()[0]: row["convergence_samples"] or np.inf for name, row in rows.items()}
    assert times["rls"] < times["apa"] < times["nlms"] / 2
    assert rows["partitioned kalman"]["steady_db"] < -25  # its latency is taken out
    assert rows["rls"]["recovery_samples"] is None


@pytest.mark.parametrize(
    "flags", [("--input", "speech"), ("--noise", "impulsive"), ("--walk", 1e-6), ("--snr", 10)], ids=str
)
def test_each_scenario_flag_has_an_effect(cli, flags):
    plain, changed = (ranking(cli, *QUICK, "--rule", "lmf", *more)[0]["nlms lmf"] for more in ((), flags))
    assert changed["steady_db"] > plain["steady_db"] + 2


def test_compare_says_what_diverged_and_what_was_left_out(cli):
    printed = cli(
        "compare", *QUICK, "--rule", "fixed:step=3", "--rule", "kalman", "--rule", "vss", "-o", "a.svg"
    ).out
    assert "fixed:step=3 (diverged in 100% of runs)" in printed
    assert "stable only below 2" in printed
    assert "kalman is left out for nlms" in printed
    assert "<svg" in Path("a.svg").read_text()


def test_compare_scores_a_recording_as_the_filter_runs(cli, recording):
    primary, reference, clean = recording
    files = ("mic.wav", "ref.wav", "--taps", 16, "--rule", "fixed", "--change-at", 2)
    out, steady = AdaptiveFilter(16, "nlms", "fixed").process(primary, reference), slice(12_000, 16_000)
    for truth, left in (((), 0 * clean), (("--truth", "clean.wav"), clean)):
        row = ranking(cli, *files, *truth)[0]["nlms fixed"]
        assert row["steady_db"] == approx(db((out - left)[steady], (primary - left)[steady]), abs=0.1)
        assert row["convergence_samples"] < 500 > row["recovery_samples"] > 0


def test_compare_takes_gaps_channels_and_another_rate(cli, recording):
    primary, reference, _ = recording
    table = np.c_[reference, primary, reference[::-1]]
    table[5000:5100, 1] = table[9000, 0] = np.nan
    np.savetxt("a$b$.csv", table, delimiter=",", header="ref,left,right", comments="")
    flags = ("--rate", RATE, "--reference-channels", "ref", "--taps", 8, "--rule", "fixed", "--duration", 2)
    rows, result = ranking(cli, "a$b$.csv", *flags)
    assert rows["nlms fixed"]["steady_db"] < -25
    assert result["recording"]["samples"] == 2 * RATE
    assert "Only channel left" in " ".join(result["notes"])
    assert ranking(cli, "a$b$.csv", *flags, "--channel", "right")[0]["nlms fixed"]["steady_db"] > -1
    soundfile.write("fast.wav", resample_poly(reference, 2, 1), 2 * RATE, "DOUBLE")
    assert (
        ranking(cli, "mic.wav", "fast.wav", "--taps", 32, "--rule", "fixed")[0]["nlms fixed"]["steady_db"]
        < -5
    )


@pytest.mark.usefixtures("recording")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reproduce zergine", 'Did you mean "zerguine"'),
        ("reproduce rvss --runs 0", "--runs must be 1 to"),
        ("reproduce rvss --seed -1", "--seed must be 0 or more"),
        ("reproduce rvss -o mic.wav", "cannot write"),
        ("compare --rule nrvs", 'Did you mean "nrvss"'),
        ("compare --rule kalman", "nothing to compare"),
        ("compare --rule vss:step_min=2", "above step_max"),
        ("compare --colour 1", "--colour must be"),
        ("compare --snr nan", "--snr must be a number"),
        ("compare --taps 0", "--taps must be"),
        ("compare --samples 1000000000", "--samples must be"),
        ("compare --truth clean.wav", "--truth cannot be used without a recording"),
        ("compare --rank-by recovery --change none", "no recovery"),
        ("compare -o plots.txt", "png, svg, pdf"),
        ("compare mic.wav ref.wav --snr 10", "--snr cannot be used with a recording"),
        ("compare mic.wav ref.wav --change-at 9", "--change-at must be"),
        ("compare mic.wav ref.wav --duration 0", "too few"),
        ("compare mic.wav ref.wav --truth mic.wav --rule fixed --taps 4", "nothing to remove"),
        ("compare mic.wav", "reference"),
        ("compare mic.wav missing.wav", "missing.wav"),
    ],
)
def test_bad_usage_is_explained_and_leaves_nothing(cli, line, message):
    assert message in cli(*line.split(), status=2).err
    assert {path.name for path in Path().iterdir()} == {"mic.wav", "ref.wav", "clean.wav"}
