"""Train the suppressor's network, and write its weights.

    python -m rtcancel.cancellers.echo.training WEIGHTS.npz

Needs jax and optax, and the sounds that voices.py names. Copy the result over network.npz.
"""

import argparse
from itertools import cycle
from pathlib import Path

import numpy as np

from rtcancel.cancellers.echo import EchoCanceller
from rtcancel.cancellers.echo.training.examples import FRAME, FRAMES, make_example
from rtcancel.cancellers.echo.training.scenes import make_clean_scene, make_scene
from rtcancel.cancellers.echo.training.voices import RATE, load_sounds

REPORT_STEPS = 500
MAKERS = (make_clean_scene, *[make_scene] * 4)  # which take turns


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--asterisk", type=Path, default=Path("/usr/share/asterisk"), help="the recorded sounds"
    )
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--scenes", type=int, default=3000, help="calls of 9.6 s, which take 1.1 MB each")
    parser.add_argument("--steps", type=int, default=30000)
    parser.add_argument("--pace", type=float, default=3e-3, help="the highest learning rate")
    args = parser.parse_args()
    if args.output.exists():
        parser.error(f"{args.output} exists. Choose another name.")
    from rtcancel.cancellers.echo.training import model

    sounds, canceller = load_sounds(args.asterisk), EchoCanceller(RATE, suppress=False)
    seeds = zip(range(args.scenes), cycle(MAKERS), strict=False)
    scenes = (make(np.random.default_rng(seed), sounds, FRAMES * FRAME) for seed, make in seeds)
    examples = [make_example(canceller, scene) for scene in scenes]
    first = (
        model.restore(np.load(args.start)) if args.start else model.first_weights(np.random.default_rng(0))
    )
    losses = []
    for step, (weights, parts) in enumerate(model.train(first, examples, args.steps, args.pace), 1):
        losses.append(parts)
        if step % REPORT_STEPS == 0 or step == args.steps:
            print(step, np.mean(losses[-REPORT_STEPS:], axis=0).round(4), flush=True)
        if step == args.steps:
            np.savez_compressed(args.output, **model.quantise(weights))


if __name__ == "__main__":
    main()
