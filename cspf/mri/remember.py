"""Working out once what many frames have in common: their mask's traits, or their coil maps."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LARGEST = 1 << 20
"""The bytes of an argument, above which keeping it would cost more than it saves."""


class _Content(NamedTuple):
    data: bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


def remembered(most: int) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Keep so many results of a pure function, by the content of its arrays and other arguments.

    A result is the same whether it was kept or not. Callers share it, and must not change it.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        def thawing(*arguments: Any, **named: Any) -> Result:
            return function(*map(_thawed, arguments), **named)

        of_content: Callable[..., Result] = lru_cache(most)(thawing)

        @wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            if any(getattr(one, "nbytes", 0) > _LARGEST for one in arguments):
                return function(*arguments, **named)
            return of_content(*map(_frozen, arguments), **named)

        return call

    return decorate


def _frozen(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray)
    return _Content(value.tobytes(), value.dtype, value.shape) if is_array else value


def _thawed(value: Any) -> Any:
    is_array = isinstance(value, _Content)
    return np.frombuffer(value.data, value.dtype).reshape(value.shape) if is_array else value
