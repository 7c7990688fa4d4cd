"""The traj file of a radial (UTE) or spiral scan, and the b0 file that may lie beside it.

Both are 64-bit numbers without a header, for each shot and each sample that the scanner uses. traj
has the coordinates, with ±½ at the edges of k-space. b0 has the complex factor that undoes the
eddy currents which the scanner measured along with them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError, damaged
from cspf.formats.read.bruker.order import FORMAT
from cspf.formats.read.bruker.parameters import Folder


class Trajectory(NamedTuple):
    """`points` is (shot, sample, dimension), and `corrections` is (shot, sample).

    `first` is the sample of a stored readout that the first point belongs to.
    """

    points: NDArray[np.float64]
    corrections: NDArray[np.complex128]
    first: int


def read_trajectory(folder: Folder, kind: str, stored: int) -> Trajectory:
    """For a "radial" or "spiral" scan whose readouts are `stored` samples long."""
    path, method = folder.path / "traj", folder.method
    if not path.is_file():
        raise UnsuitableError(
            f"it is a {kind} scan without its traj file. Copy the whole folder. ParaVision writes "
            "that file when it reconstructs the scan.",
            format=FORMAT,
            trajectory=kind,
        )
    named = [name for name in ("PVM_SpiralNbOfInterleaves", "NPro") if name in method]
    shots = method.count(named[0]) if named else folder.reco.count("RecoRegridNInterleaves")
    length, rest = divmod(path.stat().st_size, 8 * folder.dimensions * shots)
    if rest or not 2 < length <= stored:
        raise damaged(f"its traj file doesn't hold {shots:,} readouts of up to {stored:,} samples")
    points = np.memmap(path, "<f8", "r", shape=(shots, length, folder.dimensions))
    if not (-1 < points.min() < points.max() < 1 and points[-1].any()):
        raise damaged("its traj file holds no coordinates between -½ and ½")

    skipped = ("PVM_SpiralNavSize", "PVM_SpiralPreSize")
    if method.text("AcqMode") == "ECHO":
        skipped = ("ReadDephPoints", "")
    first = min(max(round(sum(map(method.number, skipped))), 0), stored - length)
    if (trimming := folder.trimming()) and trimming[1] == length <= stored - trimming[0]:
        first = trimming[0]

    corrections = np.broadcast_to(np.complex128(1), (shots, length))
    path, stages = folder.path / "b0", folder.reco.raw("RecoStageNodes")
    if path.is_file() and ("B0CORR" in stages or not stages):
        if path.stat().st_size != corrections.nbytes:
            raise damaged("its b0 file doesn't have the length of its traj file")
        corrections = np.memmap(path, "<c16", "r", shape=(shots, length))
        if not np.allclose(np.abs(corrections[-1]), 1, atol=0.1):
            raise damaged("its b0 file holds no phases")
    return Trajectory(points, corrections, first)
