"""What each level of --effort means. It imports no numpy, so the command line can list them."""

from dataclasses import dataclass

GRID_TAU = 0.05
"""The joint model's primal step on a grid, at every effort, for a 99th percentile of 1."""


@dataclass(frozen=True)
class Effort:
    """How much work goes into an image.

    Attributes:
        reweightings: the iterations of each short solve after which the prior is fitted anew.
            One coil gets only two, since each further one would learn more of its noise.
        patch: the side of the prior's patches with several coils.
        single_patch: the same with one coil, where the prior is all there is and DFTs are few.
        tolerance: the relative residual at which the last solve stops.
        radius: how far the last reweighting looks for similar patches.
        margin: the factor by which k-space grows along each axis that is solved for. The DFT joins
            its opposite edges, which have nothing to do with each other.
        fewest_coils: automatic compression keeps at least so many.
    """

    reweightings: tuple[int, ...]
    patch: int = 3
    single_patch: int = 5
    tolerance: float = 0.012
    radius: int = 3
    margin: float = 1.1
    fewest_coils: int = 8


EFFORTS = {
    "quick": Effort((8,), single_patch=3, tolerance=0.03, radius=0),
    "normal": Effort((12, 8)),
    "thorough": Effort(
        (20, 12, 12, 12, 12), tolerance=0.002, radius=12, margin=1.3, fewest_coils=16
    ),
}
