"""The units outside the audio thread: all of them for a pipe or a file, else those after resampling."""

import numpy as np

from rtcancel.io.base import Samples
from rtcancel.io.frames import FrameQueue
from rtcancel.pipeline.live.setup import Setup
from rtcancel.pipeline.plan import Unit
from rtcancel.pipeline.stages import ResampleSection
from rtcancel.pipeline.steps import Filtering, Resampling, Step


class Bypassable(Filtering):
    """A step that can give out its input instead, just as late, while the stage goes on learning."""

    def __init__(self, unit: Unit, *, causal: bool) -> None:
        assert unit.stage is not None
        super().__init__(unit, unit.stage, resumed=causal, probe=None, probe_seconds=0)
        self.bypass = False
        self._untouched = FrameQueue([1] * len(unit.channels))

    def feed(self, signals: list[Samples]) -> None:
        self._untouched.push([signals[index] for index in self.unit.channels])
        super().feed(signals)
        self._choose(signals)

    def end_segment(self, signals: list[Samples]) -> None:
        self._untouched.push([signals[index] for index in self.unit.channels])
        super().end_segment(signals)
        self._choose(signals)

    def _choose(self, signals: list[Samples]) -> None:
        untouched = self._untouched.pop(len(signals[self.unit.channels[0]]))
        for index, signal in zip(self.unit.channels, untouched, strict=True):
            signals[index] = signal if self.bypass else signals[index]


class Tail:
    def __init__(self, setup: Setup) -> None:
        self._width = len(setup.plan.pool.channels)
        self._steps = [self._step(unit, setup) for unit in setup.plan.units[setup.compiled_units :]]
        self.filterings = [step for step in self._steps if isinstance(step, Bypassable)]

    @staticmethod
    def _step(unit: Unit, setup: Setup) -> Step:
        if isinstance(unit.section, ResampleSection):
            return Resampling(unit, unit.section.rate)
        step = Bypassable(unit, causal=setup.is_stream or bool(setup.config.load_state))
        step.keeps_state = bool(setup.config.save_state)
        return step

    def steer(self, *, bypass: bool, frozen: bool, reset: bool) -> None:
        for step in self.filterings:
            stage = step.unit.stage
            assert stage is not None
            step.bypass, stage.frozen = bypass, frozen
            if reset:
                stage.reset()

    def feed(self, signals: list[Samples]) -> list[Samples]:
        signals = list(signals)
        for step in self._steps:
            step.feed(signals)
        return signals

    def end(self) -> list[Samples]:
        signals = [np.empty(0) for _ in range(self._width)]
        for step in self._steps:
            step.end_segment(signals)
        return signals
