"""Where the images lie in the patient, and how thick they are."""

from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.raw.layout import slice_thickness
from cspf.raw.measurement import Measurement
from cspf.raw.slices import slice_spacing


def correct_thickness(measurement: Measurement, findings: Findings) -> Measurement:
    """Find the slices' thickness where the header's field of view along z means something else.

    GE's converter gives the gap between slices in the recon space. And for a 3D scan that was
    transformed along z already, the field of view may be that of one slice.
    """
    rows, encoding = measurement.image_rows, measurement.encoding
    if np.ptp(rows["step"][:, 0]):
        return measurement
    stated, view, spacing = (
        slice_thickness(encoding),
        encoding.encoded.field_of_view[0],
        slice_spacing(rows),
    )
    from_ge = measurement.origin.vendor == "ge" and not measurement.origin.native
    if encoding.encoded.matrix[0] > 1 and spacing:
        wrong = abs(view - spacing) < 0.05 * view
    else:
        wrong = from_ge
    if not (wrong and view) or abs(view - stated) < 0.01 * view:
        return measurement
    findings.repair(
        "slice-thickness",
        f"The header's recon space makes a slice {stated:.3g} mm thick, which is a habit of its "
        f"converter. The encoded space's {view:.3g} mm were used.",
        stated=stated,
        found=view,
    )
    recon = encoding.recon
    recon = replace(
        recon, matrix=(1, *recon.matrix[1:]), field_of_view=(view, *recon.field_of_view[1:])
    )
    return measurement.with_encoding(replace(encoding, recon=recon))


def add_table_position(measurement: Measurement, findings: Findings) -> Measurement:
    """Add the table's move, which Siemens' positions leave out, to get those in the patient."""
    offset = measurement.origin.table_position
    if not any(offset):
        return measurement
    table = measurement.readouts.copy()
    table["position"] += np.array(offset, np.float32)
    findings.repair(
        "table-position",
        f"The readouts' positions leave out the table's move of {np.linalg.norm(offset):.0f} mm, "
        "which the header gives. It was added.",
    )
    return replace(measurement, readouts=table)


def apply_siemens_sign(measurement: Measurement, findings: Findings) -> Measurement:
    """Siemens' converter copies directions that hold for the DFT of the other sign."""
    siemens = measurement.origin.vendor == "siemens"
    if not siemens or measurement.forward_dft or not measurement.image_rows["directions"].any():
        return measurement
    findings.repair(
        "siemens-sign",
        "A converted Siemens scan states its directions for the opposite DFT. They were reversed, "
        "which puts left and right where they are in the patient.",
    )
    return replace(measurement, forward_dft=True)
