"""The C passes, for float32 on a CPU. An install with no compiler lacks them, and uses torch's.

ctypes releases the GIL for each call, so threads share the columns.
"""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_double, c_float, c_int, c_int64, c_void_p
from functools import reduce
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .threads import map_on_threads

T = TypeVar("T")
LEVELS = ("baseline", "AVX2", "AVX-512")
_WORK_A_THREAD = 1 << 20  # values; less is not worth starting one


def _load() -> Any:
    spec = find_spec("._passes", __package__)
    if spec is None or spec.origin is None:
        return None
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError:  # built for another machine, as on a shared disk
        return None
    pointer, size = c_void_p, c_int64
    library.distances.argtypes = (c_int, pointer, size, size, size, pointer)
    library.square_then_scale.argtypes = (c_int, pointer, size, c_float)
    library.square_then_scale.restype = c_double
    library.sketch.argtypes = (c_int, pointer, size, pointer, pointer, size, pointer, size)
    library.blend.argtypes = (c_int, pointer, pointer, size, size, size, pointer)
    if hasattr(library, "slide"):
        library.tally.argtypes = (pointer, size, size, size, pointer, pointer, pointer)
        library.slide.argtypes = [pointer] * 5 + [size] * 3
    if hasattr(library, "guard_weights"):
        library.guard_weights.argtypes = [pointer] * 5 + [c_double] * 4 + [pointer]
    return library


_library = _load()  # None if it is missing, so callers ask `has` or `takes` first
level: int | None = None if _library is None else _library.best_level()


def has(name: str) -> bool:
    """Whether the library has a function. An editable install may have an older one's build."""
    return level is not None and hasattr(_library, name)


def takes(*tensors: Tensor) -> bool:
    """Whether the C passes can read these. A subclass, such as a fake tensor, may lack memory."""
    return level is not None and all(
        type(t) is Tensor
        and t.is_cpu
        and t.dtype == torch.float32
        and t.stride(-1) == 1
        and not t.is_neg()
        for t in tensors
    )


def squared_distances(rows: Tensor) -> Tensor:
    count, columns = rows.shape

    def measure(start: int, stop: int) -> Tensor:
        squares = rows.new_zeros(count * (count + 1) // 2, dtype=torch.float64)
        first = rows.data_ptr() + 4 * start
        _library.distances(level, first, count, rows.stride(0), stop - start, squares.data_ptr())
        return squares

    return reduce(Tensor.add_, _share(measure, columns, work_a_column=count * max(count // 4, 1)))


def square_then_scale_(flat: Tensor, factor: float) -> float:
    def measure(start: int, stop: int) -> float:
        first = flat.data_ptr() + 4 * start
        return float(_library.square_then_scale(level, first, stop - start, factor))

    return sum(_share(measure, len(flat)))


def sketch(flat: Tensor, signs: Tensor, shifts: Sequence[int], block: int, size: int) -> Tensor:
    def add_up(start: int, stop: int) -> Tensor:
        cells, ours = flat.new_zeros(size, dtype=torch.float64), shifts[start // block :]
        values = (flat.data_ptr() + 4 * start, stop - start)
        table = (signs.data_ptr(), (c_int64 * len(ours))(*ours), block)
        _library.sketch(level, *values, *table, cells.data_ptr(), size)
        return cells

    return reduce(Tensor.add_, _share(add_up, len(flat), multiple=block))


def blend(rows: Tensor, terms: Sequence[tuple[int, float]], out: Tensor) -> None:
    """Write a weighted sum of rows to `out`. `terms` has each row's index and weight."""
    starts = (c_void_p * len(terms))(*(rows.data_ptr() + 4 * rows.stride(0) * i for i, _ in terms))
    weights = (c_float * len(terms))(*(weight for _, weight in terms))

    def add_up(start: int, stop: int) -> None:
        _library.blend(level, starts, weights, len(terms), start, stop, out.data_ptr())

    _share(add_up, len(out), work_a_column=len(terms))


def weights(tensors: Sequence[Tensor], setup: Sequence[int], constants: Sequence[float]) -> Tensor:
    """Run the C form of weights.py on contiguous `tensors`. The result is shaped like the last."""
    figures, addresses = torch.empty_like(tensors[-1]), (tensor.data_ptr() for tensor in tensors)
    whole_numbers = (c_int64 * len(setup))(*setup)
    _library.guard_weights(*addresses, whole_numbers, *constants, figures.data_ptr())
    return figures


def tally(votes: NDArray[np.int8]) -> NDArray[np.int64]:
    """Run the C form of `votes.tally`."""
    rows, columns = votes.shape
    total, counts = np.zeros(columns, np.int16), np.empty((2, rows), np.int64)
    results = (array.ctypes.data for array in (total, *counts))
    _library.tally(votes.ctypes.data, rows, votes.strides[0], columns, *results)
    return counts


def slide(ordered: NDArray[Any], *others: NDArray[Any]) -> None:
    """Move one step's values into sorted windows, all contiguous. See c/windows.c."""
    addresses = (array.ctypes.data for array in (ordered, *others))
    _library.slide(*addresses, len(others[-1]), *ordered.shape[1:])


def _share(
    run: Callable[[int, int], T], columns: int, work_a_column: int = 1, multiple: int = 16
) -> list[T]:
    """Run on a range of the columns in each of torch's number of threads."""
    threads = min(torch.get_num_threads(), columns * work_a_column // _WORK_A_THREAD)
    if threads < 2:
        return [run(0, columns)]
    width = -(-columns // (threads * multiple)) * multiple
    ranges = [(start, min(start + width, columns)) for start in range(0, columns, width)]
    return map_on_threads(lambda bounds: run(*bounds), ranges)
