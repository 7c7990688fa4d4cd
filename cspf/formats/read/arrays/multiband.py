"""Arrays of multiband frames with a CAIPI shift, whose single-band reference lies beside them."""

import re
from collections.abc import Mapping, Sequence

from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read.arrays.axes import UNUSED, spelled
from cspf.formats.read.arrays.stored import Variable
from cspf.formats.read.files import Request
from cspf.mri.fourier import resize
from cspf.mri.scan import Frame, Scan
from cspf.raw.array import NamedArray, Stored, is_complex
from cspf.raw.multiband.groups import Claims, with_slice_groups
from cspf.raw.multiband.references import MOST_BANDS, REFERENCE_LINES
from cspf.raw.samples import acquired

_NAMES = r"(sb_?)?ref(erence|scan)?|calib(ration)?|acs"
_AXES = ("slice", "coil", "y", "x")


def reference_name(variables: Mapping[str, Variable]) -> str | None:
    """The first of a file's arrays that is named like a single-band reference."""
    named = (name for name in variables if re.fullmatch(_NAMES, re.split("[/.]", name.lower())[-1]))
    return next((name for name in named if is_complex(variables[name].dtype)), None)


def with_reference(
    scan: Scan, stored: Stored | None, names: Sequence[str], matlab: bool, request: Request
) -> Scan:
    """The scan of slices, from one of multiband frames.

    Args:
        stored: the reference. It has the frames' axes of slice, coil, ky and kx in their order.
        names: the frames' axes, in the user's order.
        matlab: whether a slice axis that the frames lack comes last, and not first.
    """
    if stored is None or scan.is_volume:
        raise UnsuitableError(
            "--slice-encoding caipi needs 2D Cartesian frames, and their single-band reference as "
            "a complex array called 'reference' in the same .npz, MATLAB or HDF5 file."
        )
    order = slice(None, None, -1 if stored.column_major else 1)
    shape, wanted = stored.shape[order], [name for name in names if name in _AXES]
    if "slice" not in wanted:
        wanted.insert(len(wanted) * matlab, "slice")
    remaining = iter(wanted)
    array = NamedArray(stored, [next(remaining, "") if n > 1 else UNUSED for n in shape][order])
    bands, rest = divmod(array.counts[-1], scan.counts[-1])
    fits = sum(n > 1 for n in shape) == len(wanted) and array.coils == scan.coils
    if not fits or rest or not 2 <= bands <= MOST_BANDS or array.grid[2] > scan.grid[2]:
        raise CspfError(
            f"its reference has the shape {shape}. It must be {spelled(wanted)}, with the frames' "
            f"{scan.coils} coils, no longer readouts, and a multiple of their {scan.counts[-1]} "
            "slices."
        )

    def reference(place: int) -> Frame:
        level, averages = array.level(index := (0, 0, 0, 0, place))
        own = array.frame(index, acquired(level), averages).central(
            min(REFERENCE_LINES, scan.grid[1])
        )
        return Frame(resize(own.lines, scan.grid[2:]), resize(own.mask, scan.grid))

    references = [reference(place) for place in range(array.counts[-1])]
    found = with_slice_groups(
        scan, references, Claims(bands), request.slice_encoding, request.findings
    )
    assert found
    return found[0]
