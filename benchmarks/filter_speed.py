"""NLMS with NRVSS in float32 beside padasip and a two-pass C loop; a user's rule; the cost of a call.

    python benchmarks/filter_speed.py

Needs a C compiler. Each figure is the best of several interleaved runs, in CPU time.
"""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import padasip

from rtcancel import AdaptiveFilter

HERE = Path(__file__).resolve().parent
SAMPLES, PADASIP_SAMPLES, BLOCK, RUNS = 48_000, 3_000, 160, 15
CHUNK = 25 * BLOCK


def best(jobs: dict[str, Callable[[], object]], runs: int = RUNS) -> dict[str, float]:
    """Each job's shortest time in nanoseconds."""
    times = dict.fromkeys(jobs, np.inf)
    for _ in range(runs):
        for name, job in jobs.items():
            start = time.thread_time_ns()
            job()
            times[name] = min(times[name], time.thread_time_ns() - start)
    return times


def build_c(folder: str) -> Callable[..., None]:
    library = Path(folder) / "nlms.so"
    flags = ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, HERE / "nlms.c", "-o", library], check=True)
    function = ctypes.CDLL(str(library)).nlms_nrvss
    array, size, real = np.ctypeslib.ndpointer(np.float32), ctypes.c_long, ctypes.c_float
    function.argtypes = [array, array, array, size, array, size, real, real]
    return function


def scene(taps: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(taps)
    reference = rng.standard_normal(SAMPLES)
    echo = np.convolve(reference, rng.standard_normal(taps) / np.sqrt(taps))[:SAMPLES]
    return (echo + 0.01 * rng.standard_normal(SAMPLES)).astype(np.float32), reference.astype(np.float32)


def against_peers(c_loop: Callable[..., None], taps: int) -> str:
    primary, reference = scene(taps)
    padded = np.pad(reference, (taps, 0))
    out, weights = np.empty_like(primary), np.zeros(taps, np.float32)
    alpha = 1 - 1 / max(200, 4 * taps)
    ours = AdaptiveFilter(taps, "nlms", "nrvss")
    times = best(
        {
            "ours": partial(ours.process, primary, reference),
            "c": partial(c_loop, primary, padded, out, SAMPLES, weights, taps, alpha, 40 * (1 - alpha)),
        }
    )
    assert max(np.var(out), np.var(ours.process(primary, reference)[taps:])) < 0.1, (
        "a filter did not converge"
    )
    rows = np.lib.stride_tricks.sliding_window_view(padded[1:], taps)[:PADASIP_SAMPLES].astype(float)
    peer = partial(padasip.filters.FilterNLMS(taps, mu=0.5, w="zeros").run, primary[:PADASIP_SAMPLES], rows)
    python = best({"padasip": peer}, 5)["padasip"] / PADASIP_SAMPLES
    mine, c = times["ours"] / SAMPLES, times["c"] / SAMPLES
    return f"| {taps} | {mine:.0f} | {c:.0f} | {python:.0f} | {c / mine:.2f}x | {python / mine:.0f}x |"


def user_rule(taps: int) -> str:
    specs = {"built in": "vss", "user": str(HERE.parent / "examples" / "sign_agreement.py")}
    times = best(
        {k: partial(AdaptiveFilter(taps, rule=spec).process, *scene(taps)) for k, spec in specs.items()}
    )
    return (
        f"The example rule takes {times['user'] / times['built in']:.2f} of the time of vss at {taps} taps."
    )


def call_cost(dtype: type) -> str:
    """`process` on one block, less the kernel alone, which is timed on whole chunks to hide its call."""
    primary, reference = ((signal[:CHUNK] * 1000).astype(dtype) for signal in scene(32))
    blocks = [(primary[i : i + BLOCK], reference[i : i + BLOCK]) for i in range(0, CHUNK, BLOCK)]
    stage = AdaptiveFilter(32, "nlms", "nrvss")
    program = stage.prepare(dtype=dtype)
    signals = np.array([primary, reference, primary], float)
    entry = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 8)(program.entry)
    kernel = partial(entry, program.table, *(row.ctypes.data for row in signals), CHUNK, 1, 1, 0)
    times = best({"blocks": lambda: [stage.process(*block) for block in blocks], "kernel": kernel}, 2000)
    cost = (times["blocks"] - times["kernel"]) / len(blocks) / 1000
    return f"A call on {BLOCK} samples of {dtype.__name__} costs {cost:.1f} us beyond its kernel."


def main() -> None:
    print("| Taps | rtcancel, ns | C, ns | padasip, ns | against C | against padasip |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        c_loop = build_c(folder)
        for taps in (32, 256, 1024, 4096):
            print(against_peers(c_loop, taps))
    print("", user_rule(32), user_rule(1024), call_cost(np.float32), call_cost(np.int16), sep="\n")


if __name__ == "__main__":
    main()
