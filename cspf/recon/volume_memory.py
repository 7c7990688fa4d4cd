"""The memory that a 3D trajectory takes, whose whole volume is solved at once."""

import math
from dataclasses import dataclass, replace

from cspf.errors import CspfError
from cspf.mri.scan import Scan, Shots
from cspf.mri.tuning import MOST_COUPLED_COILS, tuning_for
from cspf.recon.options import Options
from cspf.resources import available_memory

BOUND = 8e9
"""Bytes. Unless the user names a number of coils, as many are solved for as fit into this."""
FEWEST_COILS = 4
"""Fewer would unfold too little, so a scan that needs more than the bound with these takes more."""
_PROGRAM = 4e8


@dataclass(frozen=True)
class MemoryNeed:
    """For one frame of a scan, with so many `points`, solved on a field of so many `voxels`."""

    scan: Scan
    points: int
    voxels: int
    solver: str

    def bytes(self, coils: int) -> float:
        """The peak for so many virtual coils: of reading, solving, or gridding the file's coils."""
        # In complex volumes: the prior's 41, the NUFFT's 10, and six copies of the coil images.
        solving = 8 * self.voxels * (51 + 6 * coils) + self.points * (24 * coils + 40)
        if self.solver != "rpdhg":  # The others keep several copies of x, z and Ax.
            solving += 8 * 10 * (self.voxels * (18 + 2 * coils) + self.points * coils)
        reading = self.points * (16 * self.scan.coils + 80)
        gridding = 8 * math.prod(self.scan.padded) * (self.scan.coils + coils + 26)
        gridding += 8 * self.voxels * coils + self.points * (8 * coils + 200)
        return _PROGRAM + max(reading, solving, gridding)

    def most_coils(self) -> int:
        """How many virtual coils keep to the bound. It depends on the scan alone."""
        usual = replace(self, solver="rpdhg")
        fitting = (n for n in range(self.scan.coils, FEWEST_COILS, -1) if usual.bytes(n) <= BOUND)
        return next(fitting, FEWEST_COILS)

    def require(self, coils: int, held: int) -> None:
        """Refuse a solve that this machine has no room for, of which `held` bytes are in use."""
        room = available_memory() + held
        if self.bytes(coils) <= room:
            return
        advice = "Use a machine with more memory, or a smaller matrix."
        if self.solver != "rpdhg":
            advice = "The default --solver needs far less."
        elif fewer := next((n for n in range(coils - 1, 0, -1) if self.bytes(n) <= room), 0):
            advice = f"Lower --coils to {fewer}, which needs {self.bytes(fewer) / 1e9:.1f} GB."
        raise CspfError(
            f"{self.scan.name}: solving this 3D trajectory for {coils} coil{'s' * (coils > 1)} "
            f"needs about {self.bytes(coils) / 1e9:.1f} GB of memory, and {room / 1e9:.1f} GB is "
            f"free. {advice}"
        )


def require_room(scan: Scan, options: Options, shots: Shots) -> None:
    """Refuse a frame just read, if its solve can't fit even with the least field and coils."""
    if shots.kz is not None:
        need = MemoryNeed(scan, len(shots.points), math.prod(scan.grid), options.solver)
        usual = min(tuning_for(options.effort).fewest_coils, MOST_COUPLED_COILS, need.most_coils())
        need.require(min(options.coils or usual, scan.coils), shots.samples.nbytes)
