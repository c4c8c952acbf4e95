"""Start-up time, and each command's time and peak memory on short and long recordings.

    python benchmarks/scaling.py

The recordings are the simulated samples, repeated. Needs about 2 GB of temporary space, and Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SAMPLES = Path(__file__).resolve().parent.parent / "recordings"
COMMAND = str(Path(sys.executable).with_name("rtcancel"))
AUDIO, BIO = (600, 6000), (2 * 3600, 24 * 3600)  # seconds
CASES = (
    ("echo mic.wav ref.wav -o out.wav", AUDIO),
    ("echo mic.wav ref.wav -o out.wav --report r.html", AUDIO),
    ("filter mic.wav ref.wav -o out.wav --taps 256", AUDIO),
    ("mains ecg.hea -o out.hea", BIO),
    ("mains eeg.edf -o out.edf", BIO),
    ("eog eeg.edf -o out.edf", BIO),
    ("eog eeg.edf -o out.edf --report r.html", BIO),
    ("convert eeg.edf -o out.hea", BIO),
    ("mains ecg.csv -o out.csv", (1200, 12_000)),
)


def make(seconds: int, folder: Path) -> None:
    """Runs in a process of its own, as a child's peak memory starts from its parent's."""
    import edfio
    import numpy as np
    import soundfile

    if seconds in (10, *AUDIO):
        for part in ("mic", "ref"):
            samples, rate = soundfile.read(SAMPLES / f"echo_{part}.wav", dtype="int16")
            soundfile.write(folder / f"{part}.wav", np.resize(samples, seconds * rate), rate)
        return
    ecg = np.resize(np.fromfile(SAMPLES / "ecg.dat", "<i2"), (seconds * 500, 2))
    if seconds not in BIO:
        table = np.column_stack([np.arange(len(ecg)) / 500, ecg / 1000])
        np.savetxt(folder / "ecg.csv", table, "%.3f", ",", header="time,II,V1", comments="")
        return
    ecg.tofile(folder / "ecg.dat")
    leads = "".join(f"ecg.dat 16 1000/mV 16 0 0 0 0 {name}\n" for name in ("II", "V1"))
    (folder / "ecg.hea").write_text(f"ecg 2 500 {len(ecg)}\n{leads}")
    signals = [
        edfio.EdfSignal(np.resize(s.data, seconds * 200), 200, label=s.label, physical_range=s.physical_range)
        for s in edfio.read_edf(SAMPLES / "eeg.edf").signals[:8]
    ]
    edfio.Edf(signals).write(folder / "eeg.edf")


def measure(arguments: str, folder: Path) -> tuple[float, float]:
    """Wall seconds and peak megabytes."""
    start = time.perf_counter()
    with subprocess.Popen([COMMAND, *arguments.split()], cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folders = {
            seconds: Path(name, str(seconds)) for seconds in {10, *(s for _, pair in CASES for s in pair)}
        }
        for seconds, folder in folders.items():
            folder.mkdir()
            subprocess.run([sys.executable, __file__, str(seconds), folder], check=True)
        for arguments in ("--help", f"{CASES[0][0]} --force"):
            times = sorted(measure(arguments, folders[10])[0] for _ in range(7))
            print(f"rtcancel {arguments}: {times[3]:.2f} s, the median of 7")
        print("\n| Command | Length, min | Time, s | Peak memory, MB |\n|---|---|---|---|")
        for arguments, lengths in CASES:
            runs = [measure(f"{arguments} --force", folders[seconds]) for seconds in (lengths[0], *lengths)]
            (_, (short, low), (long, high)), (first, second) = runs, lengths  # the first run compiles
            page = folders[second] / "r.html"
            size = f" (page: {page.stat().st_size / 1e6:.1f} MB)" if page.name in arguments else ""
            print(
                f"| `{arguments}`{size} | {first // 60}; {second // 60} | {short:.1f}; {long:.1f} "
                f"| {low:.0f}; {high:.0f} |"
            )


if __name__ == "__main__":
    make(int(sys.argv[1]), Path(sys.argv[2])) if sys.argv[1:] else main()
