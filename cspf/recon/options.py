"""The choices that a reconstruction leaves to its caller. It imports no numpy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cspf.mri.efforts import GRID_TAU

if TYPE_CHECKING:
    from numpy.typing import NDArray

RANDOM_MASKS = ("poisson", "lines")
MASKS = ("acquired", *RANDOM_MASKS)
COUPLINGS = ("auto", "none", "volume", "phase", "contrast", "repetition", "set", "slice")
SCHEMES = ("radial-180", "radial-360", "golden", "cartesian")
"""The trajectories that --trajectory knows by name."""


@dataclass(frozen=True)
class SolverDefaults:
    """How a model is built and solved.

    Attributes:
        build: "module:function" that makes a `Model` of (plane, options, task).
        tau: a good primal step.
        limit: the iterations after which the solver gives up.
        usual: about how many iterations it takes, reweighting included, for the progress bar.
    """

    build: str
    tau: float
    limit: int
    usual: int


MODELS = {
    "joint": SolverDefaults("cspf.recon.solve:build_joint", tau=GRID_TAU, limit=200, usual=45),
    "homodyne": SolverDefaults("cspf.recon.solve:build_homodyne", tau=0.12, limit=500, usual=150),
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
