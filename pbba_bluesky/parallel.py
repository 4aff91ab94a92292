"""Running independent pieces of a computation on the computer's cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .arrays import Array

T = TypeVar("T")
U = TypeVar("U")
_WORKER = "pbba core"
_thread_pools = cache(ThreadpoolController)


def side_by_side(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Return the function's result for each item, computed in threads.

    NumPy's linear algebra lets other threads run meanwhile; SciPy's `blas` and `lapack` do not.
    Calls within such a thread run one after another, since the cores are in use already.
    """
    items = list(items)
    if len(items) < 2 or threading.current_thread().name.startswith(_WORKER):
        return list(map(function, items))
    with without_library_threads(), ThreadPoolExecutor(os.cpu_count(), _WORKER) as pool:
        return list(pool.map(function, items))


def without_library_threads() -> AbstractContextManager[Any]:
    """Keep NumPy and SciPy to one thread each.

    Their threads wait for each other by spinning, so on a busy computer they take many times longer
    than one alone.
    """
    return _thread_pools().limit(limits=1)


def product(left: Array, right: Array) -> Array:
    """Return the product of two large matrices for each plane, computed side by side."""
    return np.array(side_by_side(lambda plane: left[plane] @ right[plane], range(len(left))))


def halves(count: int) -> list[slice]:
    """Return two slices that cover so many items. Results must not depend on the cores."""
    return [slice(0, count // 2), slice(count // 2, count)]
