import numpy as np
import pytest
from formats.format_support import convert, opened, samples
from numpy.testing import assert_array_equal

from rtcancel.core.errors import InputError

ARRAY = np.random.default_rng(0).integers(0, 100, (50, 3))


@pytest.mark.parametrize("dtype", ["f8", ">f4", "f2", "i2", "u1", "i8"])
@pytest.mark.parametrize("array", [ARRAY, ARRAY.T, ARRAY.T.copy(), np.asfortranarray(ARRAY), ARRAY[:, 0]])
def test_type_and_shape_are_kept(tmp_path, monkeypatch, array, dtype):
    monkeypatch.setattr("rtcancel.io.npy.BLOCK_VALUES", 40)
    np.save(tmp_path / "in.npy", array.astype(dtype))
    assert_array_equal(samples(tmp_path / "in.npy", rate=10), ARRAY.T[: 3 if array.ndim == 2 else 1])
    assert convert(tmp_path / "in.npy", tmp_path / "out.npy", rate=10).notes == []
    assert_array_equal(np.load(tmp_path / "out.npy"), array.astype(dtype), strict=True)


def test_integers_are_clipped_not_wrapped(tmp_path):
    np.save(tmp_path / "in.npy", np.array([-32768, 5, 32767], "i2"))
    outcome = convert(tmp_path / "in.npy", tmp_path / "out.npy", rate=10, change=lambda _, x: 2 * x)
    assert (list(np.load(tmp_path / "out.npy")), outcome.clipped) == ([-32768, 10, 32767], 2)


@pytest.mark.parametrize(
    ("array", "rate", "words"),
    [
        (ARRAY, None, "--rate"),
        (ARRAY, float("nan"), "sampling rate"),
        (np.array([{}]), 1, "not real numbers"),
        (ARRAY * 1j, 1, "not real numbers"),
        (np.zeros((2, 3, 4)), 1, "shape"),
        (np.zeros((0, 3)), 1, "shape"),
    ],
)
def test_other_arrays_are_refused(tmp_path, array, rate, words):
    np.save(tmp_path / "in.npy", array)
    with pytest.raises(InputError, match=words):
        opened(tmp_path / "in.npy", rate=rate)


def test_a_shape_beyond_the_file_is_refused(tmp_path):
    np.save(path := tmp_path / "in.npy", ARRAY)
    path.write_bytes(path.read_bytes().replace(b"(50, 3), }       ", b"(500000000, 3), }"))
    with pytest.raises(InputError, match="cut short"):
        opened(path, rate=1)
