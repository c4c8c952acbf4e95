"""A kernel joined to its state, behind one C signature that Python and compiled code can both call.

State is a tree of named tuples. Its arrays change as the stream runs; its ints and floats are fixed settings.
All arrays move into one aligned arena, and a flat table of addresses, shapes and settings describes the tree
to the compiled entry point. Sizes are not part of the compiled type, so one build serves them all.
"""

import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from rtcancel.core.errors import InputError
from rtcancel.core.native import array_at, caller, compile_function, emit_array, inline

Array = NDArray[Any]
Frames = NDArray[np.float64]  # C-contiguous, (frames, channels)
Kernel = Callable[[Any, Frames, Frames, Frames, bool], None]  # state, primary, reference, out, frozen

ALIGNMENT = 64  # bytes: a cache line
MAX_STATE_BYTES = 2 << 30
# Addresses of table, primary, reference and out; then frames, channels, references and frozen.
ENTRY = types.void(*[types.intp] * 8)
call_entry = caller(ENTRY)


class _Unsaved(np.ndarray): ...


class _Opaque(np.ndarray): ...


def unsaved(array: Array) -> Array:
    """Mark a constant table or a work array, which is left out of saved state."""
    return array.view(_Unsaved)


def opaque(array: Array) -> Array:
    """Mark records that compiled code sees as rows of bytes, so that their fields do not alter its type."""
    return array.view(_Opaque)


def records(count: int = 1, /, **fields: DTypeLike) -> Array:
    """Zeroed records of named scalars. In a kernel, `array[index].name` reads and writes in place."""
    return np.zeros(count, np.dtype(list(fields.items()), align=True))


class Routine(NamedTuple):
    """A kernel and its state. Placed inside another state, it is called there by `run_routine`."""

    kernel: Kernel
    state: Any


@inline
def run_routine(routine: Any, primary: Frames, reference: Frames, out: Frames, frozen: bool) -> None:
    """Run an embedded routine, which compiled code sees as the addresses of its entry point and table."""
    frames, channels = primary.shape
    signals = (np.intp(primary.ctypes.data), np.intp(reference.ctypes.data), np.intp(out.ctypes.data))
    call_entry(routine[0], (routine[1], *signals, frames, channels, reference.shape[1], np.intp(frozen)))


class Program:
    """A compiled routine. `state` is its tree, with every array now a view of `arena`."""

    def __init__(self, routine: Routine) -> None:
        arrays = dict(_arrays(routine.state, ""))
        size = sum(_padded(array.nbytes) for array in arrays.values())
        if size > MAX_STATE_BYTES:
            raise InputError(
                f"these settings need {size >> 20} MB of filter state, and the limit is "
                f"{MAX_STATE_BYTES >> 20} MB. Use fewer taps or channels."
            )
        memory = np.zeros(size + ALIGNMENT, np.uint8)
        self.arena = memory[-memory.ctypes.data % ALIGNMENT :][:size]
        self._used = 0
        self._tables: list[Array] = []
        self.state = self._move(routine.state)
        self.entry, self.table = self._link(Routine(routine.kernel, self.state))
        self.saved = {
            name: array.view(np.ndarray)
            for name, array in _arrays(self.state, "")
            if not isinstance(array, _Unsaved)
        }
        self.initial = self.arena.copy()

    def reset(self) -> None:
        self.arena[:] = self.initial

    def _move(self, node: Any) -> Any:
        if isinstance(node, np.ndarray):
            moved = np.ndarray(node.shape, node.dtype, self.arena, self._used)
            moved[...] = node
            self._used += _padded(node.nbytes)
            return moved.view(type(node))
        if isinstance(node, tuple):
            return getattr(node, "_make", tuple)(self._move(child) for child in node)
        return node

    def _link(self, routine: Routine) -> tuple[int, int]:
        words: list[int] = []
        kind = self._describe(routine.state, words)
        self._tables.append(np.array(words, np.int64))
        return _compile_entry(routine.kernel, kind).address, self._tables[-1].ctypes.data

    def _describe(self, node: Any, words: list[int]) -> Any:
        """Append a node to the table, and give the type that compiled code sees."""
        if isinstance(node, Routine):
            return self._describe(self._link(node), words)
        if isinstance(node, _Opaque):
            words += [node.ctypes.data, len(node), node.itemsize]
            return types.Array(types.uint8, 2, "C")
        if isinstance(node, np.ndarray):
            words += [node.ctypes.data, *node.shape]
            return types.Array(numba.from_dtype(node.dtype), node.ndim, "C")
        if isinstance(node, tuple):
            return types.BaseTuple.from_types([self._describe(child, words) for child in node], type(node))
        if isinstance(node, float | np.floating):
            words += struct.unpack("q", struct.pack("d", node))
            return types.float64
        words.append(int(node))
        return types.boolean if isinstance(node, bool | np.bool_) else types.int64


def _padded(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def _arrays(node: Any, path: str) -> Iterator[tuple[str, Array]]:
    if isinstance(node, np.ndarray):
        yield path.lstrip("."), node
    elif isinstance(node, Routine):
        yield from _arrays(node.state, path)
    elif isinstance(node, tuple):
        for name, child in zip(getattr(node, "_fields", range(len(node))), node, strict=True):
            yield from _arrays(child, f"{path}.{name}")


def _loader(kind: Any) -> Any:
    """An intrinsic that rebuilds a state of this type from the address of its table."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        table = builder.inttoptr(arguments[0], cgutils.intp_t.as_pointer())
        position = 0

        def word() -> Any:
            nonlocal position
            position += 1
            return builder.load(builder.gep(table, [cgutils.intp_t(position - 1)]))

        def load(node: Any) -> Any:
            if isinstance(node, types.BaseTuple):
                return context.make_tuple(builder, node, [load(child) for child in node])
            if isinstance(node, types.Array):
                return emit_array(context, builder, node, word(), [word() for _ in range(node.ndim)])
            if node == types.float64:
                return builder.bitcast(word(), context.get_value_type(node))
            return context.cast(builder, word(), types.int64, node)

        return load(kind)

    return intrinsic(lambda _, table: (kind(types.intp), generate))


_kernel: Any = None  # these two are bound anew for each build of `_entry`
_load_state: Any = None


def _entry(
    table: int, primary: int, reference: int, out: int, frames: int, channels: int, width: int, frozen: int
) -> None:
    _kernel(
        _load_state(table),
        array_at(primary, (frames, channels), np.float64),
        array_at(reference, (frames, width), np.float64),
        array_at(out, (frames, channels), np.float64),
        frozen != 0,
    )


@cache
def _compile_entry(kernel: Kernel, kind: Any) -> Any:
    bindings = {"_kernel": kernel, "_load_state": _loader(kind)}
    return compile_function(_entry, ENTRY, bindings, owner=kernel, variant=_spell(kind))


def _spell(kind: Any) -> str:
    """A type in full. numba's own name for it leaves out the field names of named tuples."""
    if isinstance(kind, types.BaseTuple):
        return f"{getattr(kind, 'fields', '')}({', '.join(map(_spell, kind))})"
    return str(kind)
