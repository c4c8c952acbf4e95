"""A live run from start to finish. Its own thread only moves blocks from the audio thread to the outputs."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from rtcancel.core.errors import InputError, RunError
from rtcancel.io.base import Samples
from rtcancel.io.staging import Staging
from rtcancel.pipeline.engine import PROBE_SECONDS, PROBES, Observer, disk_errors
from rtcancel.pipeline.live.chain import Chain
from rtcancel.pipeline.live.destinations import PIPE_SECONDS, Destinations, Route
from rtcancel.pipeline.live.outlets import PATIENT_SECONDS, DeviceSink, Outlet
from rtcancel.pipeline.live.player import Player
from rtcancel.pipeline.live.readers import InputReader, PlayReader, Reader
from rtcancel.pipeline.live.results import Ending, Results
from rtcancel.pipeline.live.rig import Rig, compile_for
from rtcancel.pipeline.live.setup import Described, Setup, device_of, is_regular
from rtcancel.pipeline.live.status import Controls, Meter, Status
from rtcancel.pipeline.live.tail import Tail
from rtcancel.pipeline.state import stateful, write_state
from rtcancel.pipeline.summary import Summary

QUICK_SECONDS = 0.004  # between rounds, where a pipe or a program waits for the samples
SLOW_SECONDS = 0.05  # and where only files do
LONGEST_ROUND_SECONDS = 0.25  # after a longer one we were suspended too, which is no fault of a device
ECHO_SECONDS = 0.5  # listened for after the last sample has been played
READER_SECONDS = 1.0  # that a stalled reader is given, once the run is to stop


class Session:
    """Runs a setup once. `listener` gets each cleaned block, on the thread that calls `run`."""

    def __init__(
        self,
        setup: Setup,
        *,
        force: bool = False,
        observers: Sequence[Observer] = (),
        listener: Callable[[list[Samples]], None] | None = None,
    ) -> None:
        self.setup, self.controls = setup, Controls()
        self.running = threading.Event()
        self.has_started = False
        self._force, self._observers, self._listener = force, observers, listener
        self._destinations = Destinations(setup, force=force)
        compile_for(setup)
        self._tail = Tail(setup)
        self.player = self._make_player()
        self._routes: list[Route] = []
        self._readers: list[Reader] = []
        self._devices_closed = threading.Event()
        self._meters = self._make_meters()
        self._results = Results(setup, self._destinations.replay)
        self._frames = self._resets = 0
        self._tap_lost = self._next_probe = 0.0
        self._looked = time.monotonic()

    def _make_player(self) -> Player | None:
        setup, given = self.setup, self.setup.config.reference
        if not (setup.mic and setup.reference) or device_of(setup.reference):
            return None
        cushion = setup.live.latency if given and not is_regular(given) else 0.0
        return Player(setup.reference.header, setup.rate, cushion)

    def _make_meters(self) -> dict[str, Meter]:
        plan = self.setup.plan
        leads = sorted({lead.plus for unit in plan.units for lead in unit.leads})
        shown = {"input": plan.outputs, "reference": leads, "output": plan.outputs}
        return {
            name: Meter(channels, plan.pool.channels[channels[0]].rate, centred=not plan.header.is_audio)
            for name, channels in shown.items()
            if channels
        }

    @property
    def seconds(self) -> float:
        return self._frames / self.setup.rate

    @property
    def expected_seconds(self) -> float | None:
        setup = self.setup
        timed = setup.reference if setup.mic and setup.reference else setup.source
        first = timed.header.channels[0]
        return setup.live.duration or (first.length and first.length / first.rate)

    def status(self) -> Status:
        """While `running` is set."""
        ports = self.rig.ports
        return Status(
            seconds=self.seconds,
            levels={name: meter.rms for name, meter in self._meters.items()},
            stages=[(unit.section.type, unit.stage.metrics) for unit in self.setup.plan.units if unit.stage],
            load=max(port.stream.load for port in ports) if self.setup.mic else None,
            dropouts=sum(port.stream.dropouts for port in ports) + self._starved(),
            lost_seconds=max([self._tap_lost, *(route.outlet.lost_seconds for route in self._routes)]),
        )

    def _starved(self) -> int:
        """Times that a file was not read fast enough to be played. A pipe may pause as it likes."""
        given = self.setup.config.reference
        return self.player.bridge.dropouts if self.player and given and is_regular(given) else 0

    def run(self) -> Summary:
        """After a failure, a stream's files are completed all the same: it cannot be had again."""
        setup, config = self.setup, self.setup.config
        with disk_errors(), contextlib.ExitStack() as stack:
            staging = stack.enter_context(Staging(self._destinations.protected, force=self._force))
            state_file = staging.reserve(Path(config.save_state)) if config.save_state else None
            for observer in self._observers:
                observer.start(self.expected_seconds, setup.source, setup.plan, staging)
            stack.callback(self._release)
            self.rig = Rig(setup, self.player, stack)
            self._start()
            failure: Exception | None = None
            try:
                self._capture(self.rig.chain) if self.rig.chain else self._read()
            except (InputError, RunError) as error:
                if not (setup.is_stream and self._frames):
                    raise
                failure = error
            self._finish(failure)
            summary = self._results.summary(self.seconds, self._routes)
            if state_file:
                write_state(state_file, setup.plan.units, [end.state for end in self._results.endings])
            for observer in self._observers:
                observer.finish(summary)
        if failure := failure or self._outlet_error():
            with disk_errors():
                raise self._results.explained(failure, self.seconds, self._routes)
        return summary

    def _start(self) -> None:
        """Files are created last, so that a device that does not work costs none that were there."""
        setup = self.setup
        if self.player and setup.reference and not isinstance(setup.reference, Described):
            self._readers.append(PlayReader(setup.reference, self.player))
        self.rig.start()
        self._looked = time.monotonic()
        while not (self.rig.settled or self.controls.stop):
            time.sleep(QUICK_SECONDS)
            self._watch()
        self._destinations.open(self._routes)
        header, paced = setup.plan.header, setup.mic is None
        for stream in self.rig.python_outputs:
            sink = DeviceSink(stream.bridge, header, paced=paced, closed=self._devices_closed)
            resources = contextlib.ExitStack()
            outlet = Outlet(stream.name, header, sink, resources, seconds=PIPE_SECONDS, is_file=False)
            self._routes.append(Route(outlet, setup.plan.outputs, raw=False))
        for port in self.rig.ports:
            port.stream.count_from_now()
        self.has_started = True
        self.running.set()

    def _release(self) -> None:
        self.running.clear()
        self._devices_closed.set()
        for reader in self._readers:
            reader.close()
        for route in self._routes:
            route.outlet.cancel()

    def _watch(self) -> None:
        now = time.monotonic()
        self.rig.watch(min(now - self._looked, LONGEST_ROUND_SECONDS))
        self._looked = now

    def _outlet_error(self) -> Exception | None:
        return next((route.outlet.error for route in self._routes if route.outlet.error), None)

    def _attend(self) -> None:
        """Look for failures, and pass on the controls."""
        self._watch()
        if error := self._outlet_error() or next((r.error for r in self._readers if r.error), None):
            with disk_errors():
                raise error
        controls, resets = self.controls, self.controls.resets
        self._results.was_steered |= controls.bypass or controls.frozen or resets > 0
        self._tail.steer(bypass=controls.bypass, frozen=controls.frozen, reset=resets != self._resets)
        self._resets = resets
        if chain := self.rig.chain:
            control = chain.control
            control["bypass"], control["frozen"], control["resets_asked"] = (
                controls.bypass,
                controls.frozen,
                resets,
            )

    def _capture(self, chain: Chain) -> None:
        setup, control = self.setup, chain.control
        hurried = self._listener or not all(route.outlet.is_file for route in self._routes)
        if setup.live.duration:
            control["limit"] = max(1, round(setup.live.duration * setup.rate))
        self._attend()
        control["running"] = True
        if self.player:
            self.player.start()
        ends_with_player = self.player is not None and not setup.live.duration
        while not self.controls.stop and control["frames"] < control["limit"]:
            time.sleep(QUICK_SECONDS if hurried else SLOW_SECONDS)
            self._drain(chain)
            self._attend()
            if self.player:
                self.player.top_up()
                if ends_with_player and self.player.finished:
                    ends_with_player = False
                    delays = sum(port.waiting + (port.stream.latency or 0) for port in self.rig.ports)
                    control["limit"] = control["frames"] + round((ECHO_SECONDS + delays) * setup.rate)

    def _drain(self, chain: Chain) -> None:
        """The audio thread writes `raw` first, so `cleaned` is read first, and is never ahead of it."""
        cleaned, raw = chain.wiring.cleaned.drain(), chain.wiring.raw.drain()
        self._came_in(list(raw.T))
        self._went_out(self._tail.feed(list(cleaned.T)))
        if (lost := chain.wiring.raw.lost_seconds - self._tap_lost) > 0:
            self._tap_lost += lost
            self._frames += round(lost * self.setup.rate)
            for outlet, channels, is_raw in self._routes:
                pool = self.setup.plan.pool.channels
                outlet.lose([round(lost * (self.setup.rate if is_raw else pool[n].rate)) for n in channels])

    def _read(self) -> None:
        setup = self.setup
        reader = InputReader(setup.source, setup.reference, setup.live.duration, paced=bool(self.rig.ports))
        self._readers.append(reader)
        while not (self.controls.stop or reader.ended):
            self._attend()
            if any(route.outlet.waiting_seconds > PATIENT_SECONDS for route in self._routes):
                time.sleep(QUICK_SECONDS / 4)
            elif signals := reader.take(SLOW_SECONDS):
                self._came_in(signals)
                self._went_out(self._tail.feed(signals))
        self._results.notes += reader.notes
        if not (reader.ended or setup.is_stream) and any(route.outlet.is_file for route in self._routes):
            raise RunError("stopped before the end of the recording, so no file was written.")
        if reader.ended and not self._frames:
            raise InputError("the input ended before its first sample. Check the program that writes it.")

    def _came_in(self, signals: list[Samples]) -> None:
        if not len(signals[0]):
            return
        self._frames += len(signals[0])
        self._send(signals, raw=True)
        for name in self._meters.keys() - {"output"}:
            self._meters[name].add(signals)
            self._results.heard(name, self._meters[name].rms)
        for observer in self._observers:
            observer.read(signals, self.seconds)
        if self.seconds >= self._next_probe:
            expected = self.expected_seconds
            self._next_probe = self.seconds + (expected / PROBES if expected else PROBE_SECONDS)
            for observer in self._observers:
                for unit in stateful(self.setup.plan.units) if observer.probes else ():
                    observer.probe(unit, self.seconds)

    def _went_out(self, signals: list[Samples]) -> None:
        if not any(map(len, signals)):
            return
        self._send(signals, raw=False)
        self._meters["output"].add(signals)
        for observer in self._observers:
            observer.wrote(signals)
        if self._listener:
            self._listener([signals[index] for index in self.setup.plan.outputs])

    def _send(self, signals: list[Samples], *, raw: bool) -> None:
        for route in self._routes:
            if route.raw == raw:
                route.outlet.put([signals[index] for index in route.channels], droppable=bool(self.setup.mic))

    def _finish(self, failure: Exception | None) -> None:
        """Bring out what the stages hold, let the devices play it, and complete the outputs."""
        results, keeps_state = self._results, bool(self.setup.config.save_state)
        if chain := self.rig.chain:
            self._stop_devices(lets_play=failure is None)
            self._drain(chain)
            for position, unit in enumerate(chain.units):
                results.endings.append(Ending.of_stage(unit, *chain.levels(position), keeps_state))
                chain.flush(position)
            self._drain(chain)
        self._went_out(self._tail.end())
        results.endings += map(Ending.of_step, self._tail.filterings)
        self._complete_outlets(hurry=failure is not None)
        if not chain:
            self._stop_devices(lets_play=failure is None)

    def _stop_devices(self, *, lets_play: bool) -> None:
        if self.rig.chain:
            self.rig.chain.control["running"] = False
        status = self.status()
        self._results.note_devices(self.rig, status.dropouts, status.lost_seconds)
        self.running.clear()
        time.sleep(self.rig.tail_seconds if lets_play and not self.controls.stop else 0)
        self._devices_closed.set()
        self.rig.close()

    def _complete_outlets(self, *, hurry: bool) -> None:
        """Files are waited for. A pipe's reader is too, unless the run is to stop and it takes nothing."""
        outlets = [route.outlet for route in self._routes]
        for outlet in outlets:
            outlet.end()
        progress, since = 0.0, time.monotonic()
        while left := [outlet for outlet in outlets if not outlet.done]:
            time.sleep(QUICK_SECONDS)
            if hurry or self.controls.stop:
                self._devices_closed.set()
            elif not self.rig.chain:
                self._watch()
            if (written := np.sum([outlet.written_seconds for outlet in outlets])) > progress:
                progress, since = written, time.monotonic()
            stalled = self._devices_closed.is_set() and time.monotonic() - since > READER_SECONDS
            if stalled and not any(outlet.is_file for outlet in left):
                for outlet in left:
                    outlet.lost_seconds += outlet.waiting_seconds
                break
