"""Make the simulated samples in this folder. Needs espeak-ng, and the project's test extra.

python recordings/simulate.py
"""

import datetime
import io
import subprocess
from pathlib import Path

import edfio
import numpy as np
import soundfile
import wfdb
from scipy import signal

HERE = Path(__file__).resolve().parent
RATE = 16_000
LABEL = "Simulated by recordings/simulate.py. Not a real person."
FAR = (
    "Good morning, and thank you for calling. I can see your order here, and it left the warehouse "
    "yesterday. It should reach you on Thursday, before noon. "
    "Is there anything else that I can help you with?"
)


def speak(text: str, voice: str, start: float, seconds: float) -> np.ndarray:
    command = ["espeak-ng", "-v", voice, "-s", "165", "--stdout", text]
    speech, rate = soundfile.read(io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout))
    speech = signal.resample_poly(speech, RATE, rate)
    return np.pad(speech / np.abs(speech).max(), (round(start * RATE), round(seconds * RATE)))[
        : round(seconds * RATE)
    ]


def room(rng: np.random.Generator, delay: float, decay: float, taps: int) -> np.ndarray:
    """A direct path, then noise that falls by 60 dB in `decay` seconds."""
    response = 0.08 * rng.standard_normal(taps) * 10 ** (-3 * np.arange(taps) / (decay * RATE))
    response[0] = 1
    return np.pad(response / np.linalg.norm(response), (round(delay * RATE), 0))


def write_audio(scene: str, **signals: np.ndarray) -> None:
    for part, samples in signals.items():
        with soundfile.SoundFile(HERE / f"{scene}_{part}.wav", "w", RATE, 1, "PCM_16") as file:
            file.comment = LABEL
            file.write(samples)


def echo_scene(rng: np.random.Generator, seconds: float = 13) -> None:
    """A call through a slightly distorting loudspeaker, 120 ms late, and a talker at the near end."""
    far = 0.5 * speak(FAR, "en-us+f3", 0.2, seconds)
    near = 0.3 * speak("Thursday is no good for me, I am afraid.", "en-gb", 6.5, seconds)
    near += 0.3 * speak("No, that is all.", "en-gb", 11.7, seconds)
    echo = 0.8 * signal.fftconvolve(np.tanh(far), room(rng, 0.12, 0.25, 3200))[: len(far)]
    write_audio("echo", mic=near + echo + 1e-4 * rng.standard_normal(len(far)), ref=far, near=near)


def noise_scene(rng: np.random.Generator, seconds: float = 8) -> None:
    """A voice beside a fan, with a second microphone at the fan."""
    voice = 0.2 * speak(
        "The second microphone hears only the fan, so the fan can be taken away.", "en-gb", 2, seconds
    )
    fan = signal.lfilter([0.08], [1, -0.7], rng.standard_normal(len(voice)))
    heard = signal.fftconvolve(fan, room(rng, 0.001, 0.02, 100))[: len(fan)]
    write_audio("noise", mic=voice + heard + 1e-3 * rng.standard_normal(len(fan)), ref=fan, near=voice)


def bumps(times: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((times[:, None] - centres) / width) ** 2).sum(axis=1)


def ecg_scene(rng: np.random.Generator, rate: int = 500, seconds: int = 60) -> None:
    """Two leads with hum that drifts about 50 Hz, as WFDB with beat annotations and as CSV."""
    times = np.arange(rate * seconds) / rate
    beats = np.cumsum(0.85 + 0.04 * rng.standard_normal(80))
    beats = beats[beats < seconds - 0.1]
    waves = ((-0.2, 0.025), (-0.03, 0.008), (0, 0.011), (0.03, 0.009), (0.26, 0.05))  # P, Q, R, S, T
    shapes = np.column_stack([bumps(times, beats + lag, width) for lag, width in waves])
    truth = shapes @ np.array([[0.12, -0.1, 1.2, -0.2, 0.3], [0.05, 0, 0.4, -0.9, 0.2]]).T
    truth += 0.05 * np.sin(2 * np.pi * 0.25 * times)[:, None] + 0.008 * rng.standard_normal(truth.shape)
    phase = 2 * np.pi * np.cumsum(50.05 + 0.08 * np.sin(2 * np.pi * times / 70)) / rate
    hum = sum(level * np.sin(k * phase[:, None] + rng.uniform(0, 6, 2)) for k, level in ((1, 0.3), (3, 0.08)))
    for name, data in (("ecg", truth + hum), ("ecg_truth", truth)):
        scale = {"fmt": ["16"] * 2, "adc_gain": [1000] * 2, "baseline": [0] * 2}
        wfdb.wrsamp(
            name, rate, ["mV"] * 2, ["II", "V1"], data, comments=[LABEL], write_dir=str(HERE), **scale
        )
    wfdb.wrann("ecg", "atr", np.rint(beats * rate).astype(int), ["N"] * len(beats), write_dir=str(HERE))
    table = np.column_stack([times, truth + hum])[: 10 * rate]
    np.savetxt(HERE / "ecg.csv", table, "%.3f", ",", header=f"# {LABEL}\ntime,II,V1", comments="")


def eeg_scene(rng: np.random.Generator, rate: int = 200, seconds: int = 90) -> None:
    """Six EEG channels with alpha, blinks, glances and a little 60 Hz hum; two eye channels; a trigger."""
    times = np.arange(rate * seconds) / rate
    names = ("Fp1", "Fp2", "F7", "Cz", "Pz", "Oz")
    brain = 2.5 * signal.lfilter([1], [1, -0.95], rng.standard_normal((len(names), len(times))))
    alpha = signal.lfilter(*signal.iirpeak(10, 8, rate), rng.standard_normal(len(times)))
    brain += np.outer([10, 10, 10, 30, 70, 100], alpha)
    brain += 1.5 * np.sin(2 * np.pi * 60 * times + rng.uniform(0, 6, (len(names), 1)))
    blinks = 300 * bumps(times, np.cumsum(rng.uniform(1.5, 5, 27)), 0.07)
    glances = signal.lfilter([0.2], [1, -0.8], np.repeat(rng.normal(0, 60, seconds // 2), 2 * rate))
    eyes = np.array([blinks, glances])
    coupling = np.array([[0.6, 0.2], [0.6, -0.2], [0.25, 0.5], [0.12, 0], [0.06, 0], [0.02, 0]])
    measured = eyes + rng.normal(0, 2, eyes.shape) + [[150], [-80]]

    def channels(labels: list[str], rows: np.ndarray) -> list[edfio.EdfSignal]:
        options = {"physical_dimension": "uV", "physical_range": (-1000, 1000)}
        return [
            edfio.EdfSignal(row, rate, label=label, **options)
            for label, row in zip(labels, rows, strict=True)
        ]

    labels = [f"EEG {name}" for name in names]
    trigger = edfio.EdfSignal((np.arange(seconds) % 10 == 0) * 1.0, 1, label="Trigger")
    about = {
        "recording": edfio.Recording(startdate=datetime.date(2026, 1, 1), additional=("simulated",)),
        "annotations": [edfio.EdfAnnotation(0, None, LABEL)],
    }
    recorded = [*channels(labels, brain + coupling @ eyes), *channels(["EOG V", "EOG H"], measured), trigger]
    edfio.Edf(recorded, **about).write(HERE / "eeg.edf")
    edfio.Edf(channels(labels, brain), **about).write(HERE / "eeg_truth.edf")


if __name__ == "__main__":
    for seed, scene in enumerate((echo_scene, noise_scene, ecg_scene, eeg_scene)):
        scene(np.random.default_rng(seed))
