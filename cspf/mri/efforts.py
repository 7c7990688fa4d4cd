"""What each level of --effort means. It imports no numpy, so the command line can list them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """How much work goes into an image.

    Attributes:
        reweightings: the iterations of each short solve after which the prior is fitted anew.
        patch: the side of the prior's patches with several coils.
        single_patch: the same with one coil, where the prior is all there is and DFTs are few.
        tolerance: the relative residual at which the last solve stops.
    """

    reweightings: tuple[int, ...]
    patch: int = 3
    single_patch: int = 5
    tolerance: float = 0.005


EFFORTS = {
    "quick": Effort((8,), single_patch=3, tolerance=0.02),
    "normal": Effort((15, 10)),
    "thorough": Effort((30, 20, 20, 20), tolerance=0.0015),
}
