"""Source, stages, sinks: running a pipeline over recordings in constant memory."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rtcancel import __version__
from rtcancel.core.errors import InputError, RunError, listing
from rtcancel.io.base import Block, Samples, Sink, Source
from rtcancel.io.formats import open_sink
from rtcancel.io.staging import Staging
from rtcancel.pipeline.config import Config
from rtcancel.pipeline.plan import Plan, Unit, make_plan
from rtcancel.pipeline.reference import ReferenceReader
from rtcancel.pipeline.stages import ResampleSection
from rtcancel.pipeline.state import load_state, write_state
from rtcancel.pipeline.steps import Filtering, Resampling, Step
from rtcancel.pipeline.summary import Summary, describe_levels, describe_unit, plain

PROBES = 400  # times in a recording that an observer is shown each stage
PROBE_SECONDS = 1.0  # between them, where the length is unknown


class Observer:
    """Watches a run. A progress bar and the report are observers."""

    probes = False  # whether to call `probe`

    def start(self, seconds: float | None, source: Source, plan: Plan, staging: Staging) -> None:
        """Before the first block. An observer that writes a file reserves it here."""

    def read(self, signals: list[Samples], seconds: float) -> None:
        """A block of the pool's channels as they came in, which ends this far into the recording."""

    def probe(self, unit: Unit, seconds: float) -> None:
        """A moment to look at a stage's metrics."""

    def wrote(self, signals: list[Samples]) -> None:
        """The next samples of the pool's channels as they went out."""

    def finish(self, summary: Summary) -> None:
        """After the last block, and before the outputs are moved into place."""


@contextlib.contextmanager
def opened(config: Config) -> Iterator[tuple[Source, Source | None, Plan]]:
    """A configuration's recordings and its plan."""
    if config.input is None:
        raise InputError(f'{config.place()}"input" is missing. Name a recording, or use rtcancel batch.')
    with contextlib.ExitStack() as stack:
        sources: list[Source | None] = []
        for key, endpoint in (("input", config.input), ("reference", config.reference)):
            try:
                sources.append(stack.enter_context(endpoint.open()) if endpoint else None)
            except InputError as error:
                raise InputError(f"{config.place(key)}{error}") from None
        source, reference = sources
        assert source is not None
        yield source, reference, make_plan(config, source.header, reference.header if reference else None)


def prepare(config: Config, plan: Plan) -> None:
    """Compile the stages, and load any saved state."""
    if config.load_state:
        load_state(Path(config.load_state), plan.units)
    for unit in plan.units:
        unit.prepare()


def protected_files(config: Config, *sources: Source | None) -> list[Path]:
    """Everything that a run reads."""
    state = [Path(config.load_state)] if config.load_state else []
    return [*(path for source in sources if source for path in source.files), *config.own_files, *state]


@contextlib.contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = f" ({Path(error.filename).name})" if isinstance(error.filename, str) else ""
        raise RunError(f"{error.strerror or error}{name}. Check the disk and run again.") from None


def run_files(config: Config, *, force: bool = False, observers: Sequence[Observer] = ()) -> Summary:
    """Run a pipeline from files to files. Either every output appears, or none does."""
    if not (config.output or config.report or config.save_state):
        raise InputError(f"{config.place()}there is no output. Name one with -o (output: in YAML).")
    started = time.perf_counter()
    with (
        disk_errors(),
        opened(config) as (source, reference, plan),
        Staging(protected_files(config, source, reference), force=force) as staging,
        contextlib.ExitStack() as stack,
    ):
        sinks = [
            stack.enter_context(contextlib.closing(open_sink(Path(path), plan.header, source, staging)))
            for path in config.output
        ]
        state_file = staging.reserve(Path(config.save_state)) if config.save_state else None
        run = _Run(config, source, reference, plan, sinks, observers)
        for observer in observers:
            observer.start(run.expected_seconds, source, plan, staging)
        prepare(config, plan)
        run.stream()
        if state_file:
            write_state(state_file, plan.units, [step.state for step in run.filterings])
        summary = run.summary(time.perf_counter() - started)
        for observer in observers:
            observer.finish(summary)
    return summary


class _Run:
    def __init__(
        self,
        config: Config,
        source: Source,
        reference: Source | None,
        plan: Plan,
        sinks: list[Sink],
        observers: Sequence[Observer],
    ) -> None:
        self._config, self._source, self._reference, self._plan = config, source, reference, plan
        self._sinks, self._observers = sinks, observers
        self._reader = ReferenceReader(reference) if reference else None
        first = source.header.channels[0]
        self._rate = first.rate
        self.expected_seconds = None if first.length is None else first.length / first.rate
        self._samples = 0  # of the first channel
        self._steps = [self._step(unit) for unit in plan.units]
        self.filterings = [step for step in self._steps if isinstance(step, Filtering)]

    def _step(self, unit: Unit) -> Step:
        if unit.stage is None:
            assert isinstance(unit.section, ResampleSection)
            return Resampling(unit, unit.section.rate)
        probers = [observer for observer in self._observers if observer.probes]

        def probe(unit: Unit, seconds: float) -> None:
            for observer in probers:
                observer.probe(unit, seconds)

        step = Filtering(
            unit,
            unit.stage,
            resumed=bool(self._config.load_state),
            probe=probe if probers else None,
            probe_seconds=self.expected_seconds / PROBES if self.expected_seconds else PROBE_SECONDS,
        )
        step.keeps_state = bool(self._config.save_state)
        return step

    def stream(self) -> None:
        pauses = 0.0  # seconds
        for block in self._source.blocks():
            if block.onset is not None:
                if self._samples:
                    self._end_segment()
                pauses = block.onset - self._samples / self._rate
                if self._reader:
                    self._reader.skip_to(block.onset)
            self._samples += len(block.signals[0])
            seconds = self._samples / self._rate
            signals = [*block.signals, *(self._reader.until(seconds + pauses) if self._reader else ())]
            for observer in self._observers:
                observer.read(signals, seconds)
            for step in self._steps:
                step.feed(signals)
            self._write(signals, block.onset)
        if not self._samples:
            raise InputError(f"{self._source.files[0]} holds no samples. Is it the right file?")
        self._end_segment()

    def _end_segment(self) -> None:
        signals = [np.empty(0) for _ in self._plan.pool.channels]
        for step in self._steps:
            step.end_segment(signals)
        self._write(signals, None)

    def _write(self, signals: list[Samples], onset: float | None) -> None:
        for observer in self._observers:
            observer.wrote(signals)
        block = Block([signals[index] for index in self._plan.outputs], onset)
        for sink in self._sinks:
            sink.write(block)

    def _state_notes(self) -> Iterator[str]:
        """Where stopping and resuming does not give the bits of one run."""
        saves, loads = self._config.save_state, self._config.load_state
        resamples = any(unit.stage is None or set(unit.lead_rates) - {unit.rate} for unit in self._plan.units)
        if resamples and (saves or loads):
            yield "Resampling is not part of saved state, so a resumed run differs slightly from a whole one."
        if saves and any(step.wanted_more for step in self.filterings):
            yield (
                "This part is shorter than the look-ahead, so resuming differs slightly from one whole run. "
                "For the same bits, use --causal on all of them."
            )

    def summary(self, elapsed: float) -> Summary:
        config, plan = self._config, self._plan
        outcomes = [sink.finish() for sink in self._sinks]
        notes = [*self._source.notes, *(self._reference.notes if self._reference else ()), *plan.notes]
        notes += self._reader.notes() if self._reader else []
        stages = []
        for unit, step in zip(plan.units, self._steps, strict=True):
            stages.append(describe_unit(unit))
            if isinstance(step, Filtering):
                stages[-1] |= describe_levels(unit, step.before, step.after) | {"metrics": step.metrics}
                notes += _silence_notes(step) or step.diagnosis
        notes += self._state_notes()
        for path, outcome in zip(config.output, outcomes, strict=True):
            notes += outcome.notes
            if outcome.clipped:
                notes.append(
                    f"{outcome.clipped} sample(s) did not fit the range of {path}, and were clipped."
                )
        touched = {index for unit in plan.units for index in unit.channels}
        assert config.input is not None
        return plain(
            {
                "version": __version__,
                "input": config.input.path,
                "reference": config.reference and config.reference.path,
                "outputs": config.output,
                "report": config.report,
                "seconds": self._samples / self._rate,
                "elapsed_seconds": elapsed,
                "stages": stages,
                "copied": [plan.pool.name(index) for index in plan.outputs if index not in touched],
                "clipped": sum(outcome.clipped for outcome in outcomes),
                "notes": list(dict.fromkeys(notes)),
            }
        )


def _silence_notes(step: Filtering) -> list[str]:
    unit = step.unit
    if not step.before.rms.any():
        return [f"The input is silent (channel {listing(unit.names)}), so there was nothing to clean."]
    if unit.leads and not step.reference.rms.any():
        return ["There is no reference signal: it is silent throughout. Check the file and the channel."]
    return []
