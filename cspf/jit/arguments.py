"""How arguments reach machine code: as one word of 8 bytes for each array or number."""

from typing import Any

import numpy as np

Kinds = tuple[Any, ...]
"""The class of a tuple, and then the kind of each item: its own `Kinds`, the class of a number, or
an array's dtype, number of axes and whether it is contiguous."""


def flatten(items: tuple[Any, ...], values: list[Any]) -> Kinds:
    """The kinds of the items. Appends each number to `values`, and each array's `id`."""
    kinds: list[Any] = [type(items)]
    for item in items:
        if isinstance(item, np.ndarray):
            kinds.append((item.dtype, item.ndim, item.flags.c_contiguous))
            values.append(id(item))
        elif isinstance(item, tuple):
            kinds.append(flatten(item, values))
        else:
            kinds.append(type(item))
            values.append(item)
    return tuple(kinds)
