"""What a plan is asked for. It imports no numpy."""

from dataclasses import dataclass

KINDS = ("lines", "poisson", "regular")
LEAST_ACCELERATION = 1.1


@dataclass(frozen=True)
class Goal:
    """Either an `acceleration` to reach, or an `error` to stay within.

    Attributes:
        pattern: one of `KINDS`. None takes what the scan's sequence could play.
        fraction: of partial Fourier. None leaves it to the search.
    """

    acceleration: float | None = None
    error: float | None = None
    pattern: str | None = None
    fraction: float | None = None
