"""Keeps results the same to the last bit, however many threads a step is given."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run matrix products on one thread, as a block or as a decorator.

    BLAS splits a sum among its threads, so the rounding depends on their number. Speed comes from
    working on several volumes at once instead, which leaves each volume's sums as they are.
    """
    with threadpool_limits(1, "blas"):
        yield
