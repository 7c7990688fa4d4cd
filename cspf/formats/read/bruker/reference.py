"""The single-band reference of a Bruker multiband scan.

ParaVision acquires it as a GRAPPA adjustment, and keeps it as a scan of its own in the same study.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from cspf.errors import CspfError
from cspf.formats.read.bruker.parameters import Parameters
from cspf.formats.read.vendor_files import bruker_samples

_MOST_TRIED = 64
_SHARED = ("PVM_Fov", "PVM_EncNReceivers", "PVM_SPackArrNSlices", "PVM_SPackArrGradOrient")
_SHARED_PLACES = tuple(
    f"PVM_SPackArr{name}" for name in ("SliceDistance", "SliceOffset", "ReadOffset", "Phase1Offset")
)


def reference_folder(folder: Path) -> Path | None:
    """The folder beside a multiband scan's that has its slices one by one, if there is one.

    The adjustment that the scan names goes first, then any other, then the nearest plain scan.
    """
    folder, found = folder.absolute(), list[tuple[bool, int, Path]]()
    with suppress(CspfError, OSError):
        method = Parameters(folder / "method")
        if method.number("PVM_MbEncNBands") <= 1:
            return None
        named = re.findall(r"\d+", method.raw("PVM_GrappaAdjScan").partition("=")[2])
        own = int(folder.name) if folder.name.isdecimal() else 0
        numbered = [one for one in folder.parent.iterdir() if one.name.isdecimal()]
        numbered.sort(key=lambda one: (one.name not in named, abs(int(one.name) - own), one.name))
        for other in numbered[:_MOST_TRIED]:
            with suppress(CspfError, OSError):
                theirs = Parameters(other / "method")
                if bruker_samples(other).is_file() and _has_single_slices(theirs, method):
                    adjustment = theirs.text("IsGrappaAdj") == "Yes"
                    adjustment |= "grappa" in theirs.text("PVM_EpiAdjustMode").lower()
                    adjustment |= theirs.text("PVM_EpiAdjustMode") == "2"
                    found.append((not adjustment, len(found), other))
    return min(found)[2] if found else None


def _has_single_slices(other: Parameters, method: Parameters) -> bool:
    """Whether a scan has another's slices and receivers, and excites one slice at a time."""

    def same(name: str) -> bool:
        ours, theirs = method.numbers(name), other.numbers(name)
        return len(ours) == len(theirs) and np.allclose(ours, theirs, atol=0.01)

    return other.number("PVM_MbEncNBands") <= 1 and all(map(same, _SHARED + _SHARED_PLACES))
