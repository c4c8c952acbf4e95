"""Damaged input ends in a result or an InputError, for every parser and whatever it is written to."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from formats.format_support import convert, edf_bytes, opened
from hypothesis import given, settings
from hypothesis import strategies as st

from rtcancel.core.errors import InputError
from rtcancel.io.text import read_text

DIGITAL = np.random.default_rng(0).integers(-2000, 2000, (3, 2, 10))
TALS = ["+0.5\x14\x14\0+1\x152\x14a\x14b\x14", "+1.5\x14\x14", "+7\x14\x14\0-1\x14é\x14"]
np.save(NPY := io.BytesIO(), DIGITAL[0].T.astype("f4"))
soundfile.write(FLAC := io.BytesIO(), DIGITAL[0].T.astype("i2"), 96000, format="FLAC")
FILES = {
    "r.hea": b"r 3 100/10(2) 10 1:02:03.5 04/05/2006\nr.dat 212x2:1+3 2.5(7)/uV 12 0 1 2 0 a b\n"
    b"r.dat 212 200 12 0 1 2 0 c\nr.d8 8 1e2/mV 8 0 5\n# note\n",
    "r.dat": DIGITAL.astype("i2").tobytes(),
    "r.d8": bytes(range(40)),
    "r.atr": b"\0\x58\x17\xfc## time resolution: 100\0\5\4\0\xec\0\0\0\x10\1\x70\2\xfc(N\1\xf4\0\0",
    "m.hea": b"m/4 3 100 25\nl 0\nr 10\n~ 5\nr 10\n",
    "l.hea": b"l 3 100 0\n~ 0x2 1/uV 12 0 0 0 0 a b\n~ 0 1 12 0 0 0 0 c\n~ 0\n",
    "f.hea": b"f 2 100 10\nf.flac 516\nf.flac 516\n",
    "f.flac": FLAC.getvalue(),
    "e.edf": edf_bytes(DIGITAL, tals=TALS, reserved="EDF+D"),
    "b.bdf": edf_bytes(DIGITAL, bdf=True),
    "n.npy": NPY.getvalue(),
    "c.csv": b"# fs = 100 Hz\ntime (s),a (uV),b,note\n"
    b'0.00,1.5,2,\n0.01,-2e1,NA,"x,\ny"\n0.02,3,4,z\n0.05,1,1,\n',
    "s.csv": b"Title\r\nwhen;a\r\n2024-01-02 03:04:05,00;1,5\r\n2024-01-02 03:04:05,01;2\r\n",
    "w.txt": b"t  a  b\n" + b"".join(b"0.0%d  1  -%d.5\n" % (i, i) for i in range(10)),
}
OPENED_BY = {"r.atr": "r.hea", "l.hea": "m.hea", "f.flac": "f.hea"}
TOKENS = (
    b'0 -1 99999999 1e308 1e-320 nan inf 1e999 0.000001 99999999999999999999 " , ; # ~ / . x : ( -'.split()
)
TOKENS += [b"", b"\n", b"\r", b"\t", b" ", b"\0", b"\xff\xfe", b"\x14", "\u00b2\u0663".encode(), b"23:59:60"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["insert", "overwrite", "number", "number", "cut"]),
        st.integers(0, 2000),
        st.sampled_from(TOKENS) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=4,
)


def mutated(data, edits, *, fixed_width=False):
    for kind, place, token in edits:
        start = end = place % (len(data) + 1)
        if kind == "number" and (numbers := list(re.finditer(rb"[-\d.]+", data))):
            start, end = numbers[place % len(numbers)].span()
        if kind == "overwrite" or (fixed_width and kind == "number"):
            token = token.ljust(end - start)
            end = start + len(token)
        data = data[:start] if kind == "cut" else data[:start] + token + data[end:]
    return data


def check_readable(output, channels):
    """Whatever came in, what was written must be sound."""
    try:
        source = opened(output, rate=channels[0].rate)
        assert sum(len(block.signals[0]) for block in source.blocks())
    except InputError as error:
        raise AssertionError(error) from None
    assert len(source.header.channels) == len(channels) or output.suffix == ".npy"


def exercise(name, edits, suffix):
    with tempfile.TemporaryDirectory() as temporary, contextlib.suppress(InputError):
        folder = Path(temporary)
        for other, data in FILES.items():
            (folder / other).write_bytes(data)
        (folder / name).write_bytes(mutated(FILES[name], edits, fixed_width=name.endswith(("df", "npy"))))
        source = opened(folder / OPENED_BY.get(name, name), rate=100 if name == "n.npy" else None)
        assert all(channel.name.isprintable() and channel.rate > 0 for channel in source.header.channels)
        total = end = 0
        for block in source.blocks():
            total, end = total + len(block.signals[0]), max(end, block.onset or 0)
            if total > 10_000:
                return True  # a long gap, honestly declared
        if end * sum(channel.rate for channel in source.header.channels) < 10_000:
            convert(source, output := folder / f"out{suffix or source.files[0].suffix}")
            check_readable(output, source.header.channels)
        return True
    return False


@pytest.mark.parametrize("name", [name for name in FILES if name not in ("r.dat", "r.d8")])
def test_damaged_files(name):
    assert exercise(name, [], None)

    @settings(max_examples=80)
    @given(EDITS, st.sampled_from([None, None, ".hea", ".edf", ".csv", ".npy"]))
    def check(edits, suffix):
        exercise(name, edits, suffix)

    check()


@given(st.binary(max_size=30), st.sampled_from([None, "utf-16", "cp1251", "hex", "idna", "no such", "\0"]))
def test_any_bytes_are_text_or_refused(data, encoding):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
        (path := Path(folder) / "a").write_bytes(data)
        assert not {"\0", "\r"} & set(read_text(path, 20, encoding))
