"""How a GE P-file holds a 3D scan, which its header leaves open.

A pass is one slab, and its slices are the partitions. The scanner may have transformed them along
z already. If not, every second one may be negated, which moves the image by half the slab.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError
from cspf.findings import Findings
from cspf.formats.read.files import OWN_READER
from cspf.mri.fourier import to_image
from cspf.raw.measurement import Measurement, Space
from cspf.raw.probe import energies, read_lines

_PROBED_VIEWS = 8


def with_partitions(
    measurement: Measurement,
    slabs: NDArray[np.int64],
    partitions: NDArray[np.int64],
    findings: Findings,
) -> Measurement:
    """As a volume if its slices are still k-space along z, and otherwise as it is.

    Args:
        slabs, partitions: for each readout, its pass and its slice's place in that.
    """
    rows, depth = measurement.readouts.copy(), int(partitions.max()) + 1
    if np.ptp(np.bincount(slabs)):
        raise _unclear(measurement, "whose slabs differ in their number of partitions")
    stack = _strongest_views(measurement, (slabs == 0) & (rows["contrast"] == 0), partitions, depth)
    stored, profile = (energies(one).sum(axis=1) for one in (stack, to_image(stack, [0])))
    if _spread(stored) > 1.5 * _spread(profile):
        if _spread(stored) < depth / 3:
            findings.warn(
                "partitions-as-slices",
                f"The {depth} partitions of this 3D scan were taken for slices that the scanner "
                "has transformed along z. Few of them hold signal, so they may still be k-space. "
                "Compare the images with the scanner's.",
            )
        return measurement
    peak = int(np.convolve(stored, (1, 2, 1), "same").argmax())
    if 1.5 * _spread(stored) > _spread(profile) or abs(peak - depth // 2) > max(depth // 8, 1):
        raise _unclear(measurement, "whose samples don't show how its partitions are ordered")

    for number in range(int(slabs.max()) + 1):
        own = slabs == number
        for name in ("slice", "repetition"):
            rows[name][own] = rows[name][own].min()
    rows["step"][:, 0], rows["position"] = partitions, 0
    encoding = measurement.encoding
    (_, *plane), (thickness, *view) = encoding.encoded.matrix, encoding.encoded.field_of_view
    space = Space((depth, plane[0], plane[1]), (depth * thickness, view[0], view[1]))
    encoding = replace(
        encoding, encoded=space, recon=space, centre=(depth // 2, *encoding.centre[1:])
    )
    volume = replace(measurement, readouts=rows, encodings=(encoding,))

    # The excited slab ends within the field of view, so the image is darkest at its two faces.
    faces, middle = (np.roll(profile, 1 - at)[:2].sum() for at in (0, depth // 2))
    if max(faces, middle) < 1.5 * min(faces, middle):
        findings.warn(
            "half-fov-shift",
            "The object fills the slab, so nothing shows whether its two halves are swapped along "
            "z. Compare the first and the last slice with the scanner's.",
        )
    return volume.scaled(partitions % 2 == 1, -1) if faces > middle else volume


def _strongest_views(
    measurement: Measurement, chosen: NDArray[np.bool_], partitions: NDArray[np.int64], depth: int
) -> NDArray[np.complex64]:
    """(partition, view and coil, sample): the views about the centre of ky, of the chosen rows."""
    views = measurement.readouts["step"][:, 1]
    middle = measurement.encoding.encoded.matrix[1] // 2
    places = np.flatnonzero(chosen & (np.abs(views - middle + 0.5) < _PROBED_VIEWS / 2))
    places = places[np.argsort(partitions[places], kind="stable")]
    lines = read_lines(measurement, measurement.readouts[places])
    return lines.reshape(depth, -1, lines.shape[2])


def _spread(energy: NDArray[np.float64]) -> float:
    """About how many positions hold the energy."""
    return float(energy.sum() ** 2 / max((energy**2).sum(), 1e-300))


def _unclear(measurement: Measurement, what: str) -> UnsuitableError:
    return UnsuitableError(f"it is a 3D scan {what}. {OWN_READER}", format=measurement.format)
