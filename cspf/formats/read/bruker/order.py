"""The order of a Bruker scan's readouts.

From the innermost loop outwards it is: the lines of one echo train, the objects
(NI, in the order ACQ_obj_order), the echo trains, and the repetitions (NR). An object is one image:
a slice's echo or movie frame. Averages are summed already.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError, damaged
from cspf.formats.read.bruker.parameters import Folder, Parameters
from cspf.formats.read.files import OWN_READER
from cspf.raw import limits

FORMAT = "Bruker ParaVision"

_FRAME_GROUPS = {"FG_ECHO": "contrast", "FG_SLICE": "slice"}


def unsuitable(what: str, trajectory: str | None = None) -> UnsuitableError:
    """The refusal of a sound scan that isn't read."""
    return UnsuitableError(
        f"it is {what}, which cspf can't read from a Bruker folder. {OWN_READER}",
        format=FORMAT,
        trajectory=trajectory,
    )


def phase_encodings(acqp: Parameters, method: Parameters, volume: bool) -> NDArray[np.int64]:
    """(repetition, line, 2): kz and ky from the centre of k-space, in the order of acquisition.

    The first axis has length 1 if all repetitions are alike.
    """
    ky, kz = method.numbers("PVM_EncGenSteps1"), method.numbers("PVM_EncGenSteps2")
    plain, repetitions = method.numbers("PVM_EncSteps1"), 1
    if len(ky):
        kz = method.numbers("PVM_EncGenSteps2", len(ky)) if volume else np.zeros(len(ky))
        # A table that changes from one repetition to the next runs through all of them.
        if not volume and len(ky) > len(plain) > 0 and len(ky) % acqp.count("NR") == 0:
            repetitions = acqp.count("NR")
    elif len(plain):
        kz = method.numbers("PVM_EncSteps2") if volume else np.zeros(1)
        if len(kz) == 0:
            raise method.unusable("PVM_EncSteps2")
        limits.check("readouts", len(kz) * len(plain), limits.READOUTS)
        _check_gradients(acqp.numbers("ACQ_spatial_phase_2") if volume else np.zeros(0), kz)
        ky, kz = np.tile(plain, len(kz)), np.repeat(kz, len(plain))
    else:
        raise unsuitable("a scan with no table of phase encodings (PVM_EncSteps1)")
    _check_gradients(acqp.numbers("ACQ_spatial_phase_1"), ky, plain)
    steps = np.column_stack([kz, ky])
    if np.abs(steps).max() > limits.MATRIX or (steps % 1).any():
        raise method.unusable("PVM_EncSteps1")
    return steps.astype(np.int64).reshape(repetitions, -1, 2)


def _check_gradients(gradients: NDArray[np.float64], *tables: NDArray[np.float64]) -> None:
    """A research sequence may play its own phase encodings, and leave the usual table as it was."""
    for steps in tables:
        if len(steps) == len(gradients) > 1 and np.ptp(steps):
            slope = np.ptp(gradients) / np.ptp(steps)
            if all(np.ptp(gradients - sign * slope * steps) > slope / 2 for sign in (1, -1)):
                raise unsuitable("a scan whose gradients don't follow its table of phase encodings")
            return


def objects(folder: Folder) -> dict[str, NDArray[np.int64]]:
    """The counters of each object by their names, which include "slice" and "contrast".

    The slices that a multiband scan excites at once count as one.
    """
    acqp, visu, bands = folder.acqp, folder.visu, folder.method.count("PVM_MbEncNBands")
    slices, rest = divmod(acqp.count("NSLICES"), bands)
    if rest:
        raise folder.method.unusable("PVM_MbEncNBands")
    count = acqp.count("NI")
    limits.check("images", count, limits.IMAGES)
    sizes = {"contrast": acqp.count("ACQ_n_echo_images"), "slice": slices}
    others, left = divmod(count, math.prod(sizes.values()))
    if left:
        raise acqp.unusable("NI")
    other = "phase" if acqp.number("ACQ_n_movie_frames") == others else "set"
    sizes[other] = others
    order = list(sizes)
    if 1 < others < count:
        # Only the scanner's own images tell how movie frames or diffusion directions are nested.
        groups = [one for one in visu.structures("VisuFGOrderDesc") if len(one) > 1]
        named = [(_FRAME_GROUPS.get(str(one[1]), other), str(one[0])) for one in groups]
        shown = sizes | {"slice": slices * bands}
        wanted = {(name, str(size)) for name, size in shown.items() if size > 1}
        named = [one for one in named if one[1] != "1"][: len(wanted)]
        if set(named) != wanted:
            raise unsuitable(f"a scan whose {count} images have no order that visu_pars states")
        order.sort(key=lambda name: next((i for i, one in enumerate(named) if one[0] == name), 0))
    counters = np.unravel_index(np.arange(count), [sizes[name] for name in order], order="F")
    return dict(zip(order, counters, strict=True))


def echo_train(folder: Folder, version: int) -> int:
    """How many lines of one image are stored together, before those of the next object."""
    train = folder.acqp.count("ACQ_phase_factor")
    if version != 360 or train > 1:
        return train
    # ParaVision 360 leaves that at 1. Its own sorting also knows the segments of other methods.
    stated = (
        folder.reco.number("RecoSortSegment"),
        folder.acqp.number("ACQ_rare_factor"),
        folder.method.number("PVM_RareFactor"),
    )
    return next((int(one) for one in stated if one > 1), 1)


def loops(
    acqp: Parameters, lines: int, train: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """The repetition, the line and the object of each readout, in the order of the file."""
    count = acqp.count("NI")
    order = acqp.numbers("ACQ_obj_order", count) if count > 1 else np.zeros(1)
    if not np.array_equal(np.sort(order), np.arange(count)):
        raise acqp.unusable("ACQ_obj_order")
    if lines % train:
        raise damaged(f"its {lines} lines are no whole number of echo trains of {train}")
    shape = acqp.count("NR"), lines // train, count, train
    repetition, shot, place, echo = np.indices(shape).reshape(4, -1)
    return repetition, shot * train + echo, order.astype(np.int64)[place]
