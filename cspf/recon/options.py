"""The choices that a reconstruction leaves to its caller. It imports no numpy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from numpy.typing import NDArray

RANDOM_MASKS = ("poisson", "lines")
MASKS = ("acquired", *RANDOM_MASKS)
COUPLINGS = ("auto", "none", "volume", "phase", "contrast", "repetition", "set", "slice")
SCHEMES = ("radial-180", "radial-360", "golden", "cartesian")
"""The trajectories that --trajectory knows by name."""


class ModelTraits(NamedTuple):
    """Whether a model `mixes_coils` and `couples` planes, and its `usual` count of iterations."""

    mixes_coils: bool
    couples: bool
    usual: int


MODELS = {
    "joint": ModelTraits(mixes_coils=True, couples=True, usual=45),
    "homodyne": ModelTraits(mixes_coils=False, couples=False, usual=150),
}


@dataclass(frozen=True)
class Options:
    """The settings of docs/commands.md that bear on the images. None leaves a choice to cspf.

    Attributes:
        mask: one of `MASKS`, or an array.
        burden: the fraction of k-space that a random mask keeps.
        pf: the partial Fourier fraction to simulate.
        coils: how many channels to keep after compression.
        skip_repair: the codes of the repairs to leave out.
        couple: some of `COUPLINGS`.
        vary_mask: whether each frame of a series gets a random mask of its own.
    """

    mask: "str | NDArray[Any]" = "acquired"
    burden: float = 0.3
    pf: float = 1.0
    seed: int = 0
    model: str = "joint"
    solver: str = "rpdhg"
    effort: str = "normal"
    iterations: int | None = None
    tau: float | None = None
    epsilon: float | None = None
    wavelet: str = "db2"
    coils: int | None = None
    skip_repair: tuple[str, ...] = ()
    complex: bool = False
    threads: int | None = None
    couple: tuple[str, ...] = ("auto",)
    vary_mask: bool = False
