"""Spare a solve the page faults of a heap that shrinks after every pass and grows again for the next."""

import numpy as np

# Just under the largest block from which glibc learns.
LEARNING_BLOCK_BYTES = 32_000_000


def keep_freed_memory() -> None:
    """glibc holds on to twice the largest block freed so far. This one is never touched, so it costs nothing.

    It saves a third of the time of `unmixing` in the benchmarks, and does nothing with other allocators.
    """
    np.empty(LEARNING_BLOCK_BYTES, dtype=np.uint8)
