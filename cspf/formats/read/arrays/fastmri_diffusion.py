"""The diffusion scans of fastMRI's prostate data set.

`kspace` is (average, slice, coil, kx, ky). Its averages are EPI shots of several b-values and
directions, each with a phase of its own, so they can't be added in k-space. They skip lines
throughout, and `calibration_data` (slice, coil, kx, ky) has the centre. The lines are flipped and
phase-corrected already, but those on the gradient's ramps are not regridded.
"""

from dataclasses import replace

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read.mrd_header import Header
from cspf.formats.read.zero_tail import check_end_of_array
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.array import Stored, as_complex, is_complex
from cspf.raw.measurement import READOUT, Measurement, Readouts, Role, grouped


def diffusion_shots(
    kspace: Stored, calibration: Stored | None, header: Header, findings: Findings
) -> Measurement:
    """The lines of every shot, with the shots as repetitions, and those of the calibration scan."""
    shots, slices, coils, samples, lines = kspace.shape
    if 0 in kspace.shape:
        raise CspfError(f"the array is empty: its shape is {kspace.shape}.")
    if calibration and not (
        is_complex(calibration.dtype) and calibration.shape[:-1] == (slices, coils, samples)
    ):
        raise CspfError(
            f"its calibration_data of shape {calibration.shape} doesn't have the {slices} slices, "
            f"{coils} coils and {samples} complex samples of its kspace."
        )
    central = calibration.shape[-1] if calibration else 0
    limits.check_sizes(shots * slices, coils, (samples, max(lines, central)))
    limits.check("readouts", slices * (shots * lines + central), limits.READOUTS)
    check_end_of_array(kspace, coil_axis=2)
    if calibration:
        check_end_of_array(calibration, coil_axis=1)

    # The calibration scan counts as one more shot.
    places = np.concatenate(
        [
            np.indices((shots, slices, lines)).reshape(3, -1).T,
            np.indices((1, slices, central)).reshape(3, -1).T + np.array([shots, 0, 0]),
        ]
    )
    imaged = places[:, 0] < shots
    rows = np.zeros(len(places), READOUT)
    rows["record"], rows["coils"], rows["samples"] = np.arange(len(rows)), coils, samples
    rows["role"] = np.where(imaged, Role.IMAGE, Role.CALIBRATION)
    rows["repetition"], rows["slice"] = places[:, 0] * imaged, places[:, 1]
    rows["step"][:, 1] = places[:, 2] + np.where(imaged, 0, lines // 2 - central // 2)
    rows["centre_sample"] = samples // 2

    def read(block: Readouts) -> Complex:
        wanted = places[block["record"]]
        values = np.empty((len(block), coils, samples), np.complex64)
        for (shot, number), at in grouped(wanted[:, :2]).items():
            plane = (slice(number, number + 1), slice(0, coils), slice(0, samples))
            if calibration and shot == shots:
                stored = calibration.read((*plane, slice(0, central)))[0]
            else:
                stored = kspace.read((slice(shot, shot + 1), *plane, slice(0, lines)))[0, 0]
            values[at] = np.moveaxis(as_complex(stored)[..., wanted[at, 2]], -1, 0)
        return values

    findings.note(
        "axes-assumed",
        f"The {shots} averages of this diffusion scan are shots of several b-values. Each is one "
        "image along the axis 'repetition'.",
    )
    encoding = replace(
        header.encodings[0], centre=(0, lines // 2, 0), last_step=lines - 1, calibration="separate"
    )
    return Measurement(
        "fastMRI", rows, read, (encoding,), header.metadata, spatial_order=("z", "x", "y")
    )
