"""The mask that simulates a faster scan."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.arrays import Mask
from cspf.mri.masks import simulate_mask
from cspf.mri.scan import SPATIAL_AXES, Scan
from cspf.recon.options import RANDOM_MASKS, Options
from cspf.recon.subproblem import Index


def simulated_mask(scan: Scan, options: Options) -> Callable[[Index], Mask] | None:
    """Gives the samples (z, y, x) that a frame keeps. None if the options keep all."""
    named = isinstance(options.mask, str)
    if named and options.mask == "acquired" and options.pf == 1:
        return None
    nz, ny, nx = scan.grid
    kind = str(options.mask) if named else "acquired"
    given = [] if named else _given_masks(scan, _as_mask(options.mask))

    @lru_cache(64)
    def draw(seed: int, number: int) -> Mask:
        shape = ny, nz if scan.is_volume else nx
        pattern = simulate_mask(kind, shape, options.burden, options.pf, seed)
        keep = pattern.T[:, :, None] if scan.is_volume else pattern[None]
        return np.broadcast_to(keep if named else keep & given[number], scan.grid)

    def of_frame(index: Index) -> Mask:
        frame = int(np.ravel_multi_index(index[:-1], scan.counts[:-1]))
        return draw(options.seed + frame * options.vary_mask, frame if len(given) > 1 else 0)

    draw(options.seed, 0)  # A mask that doesn't fit is refused before anything is read.
    return of_frame


def refuse_unsuitable(scan: Scan, options: Options) -> None:
    """Refuse, by name, the options that need a grid or a lone slice, if the scan has none."""
    named = isinstance(options.mask, str)
    given = {
        "--mask": not (named and options.mask == "acquired"),
        "--pf": options.pf != 1,
        "--model homodyne": options.model == "homodyne",
        "--epsilon": bool(options.epsilon),
        "--solver aoi": options.solver == "aoi",
    }
    if scan.shots and (unsuitable := [name for name, used in given.items() if used]):
        raise CspfError(
            f"{scan.name}: {' and '.join(unsuitable)} can't apply, since the scan is not Cartesian "
            f"(its trajectory is {scan.trajectory})."
        )
    given |= {"--epsilon": False, "--solver aoi": False}
    given["--couple"] = bool(set(options.couple) - {"auto", "none"})
    if scan.slice_groups and (unsuitable := [name for name, used in given.items() if used]):
        raise CspfError(
            f"{scan.name}: {' and '.join(unsuitable)} can't apply, since the scan is simultaneous "
            "multi-slice."
        )


def check_options(scan: Scan, options: Options, findings: Findings) -> None:
    """Record the options that had no effect, and a simulation that no scanner could play."""
    kind = options.mask if isinstance(options.mask, str) else ""
    if kind == "poisson" and not scan.is_volume:
        findings.note(
            "poisson-in-2d",
            "A 2D scan acquires whole readouts, so a scanner could play this Poisson-disc mask "
            "only in a 3D scan. --mask lines gives one that a 2D scan can acquire.",
        )
    if options.burden != Options.burden and kind not in RANDOM_MASKS:
        unused = "--burden had no effect: it applies only with --mask poisson or --mask lines."
        findings.warn("option-unused", unused)
    if options.vary_mask and kind not in RANDOM_MASKS:
        unused = "--vary-mask had no effect: it applies only with --mask poisson or --mask lines."
        findings.warn("option-unused", unused)
    if options.wavelet != Options.wavelet and options.model != "homodyne":
        findings.warn(
            "option-unused", "--wavelet had no effect: it applies only with --model homodyne."
        )


def _given_masks(scan: Scan, mask: Mask) -> list[Mask]:
    """A user's mask for all frames, or one for each if it has an axis of frames in front."""
    try:
        return [_given_mask(scan, mask)]
    except CspfError:
        if mask.ndim != sum(length > 1 for length in scan.grid) + 1:
            raise
        frames = math.prod(scan.counts[:-1])
        if len(mask) != frames:
            raise CspfError(
                f"The mask has the shape {' × '.join(map(str, mask.shape))}, which is one for each "
                f"of {len(mask)} frames, and {scan.name} has {frames}."
            ) from None
    return [_given_mask(scan, one) for one in mask]


def _given_mask(scan: Scan, mask: Mask) -> Mask:
    """A user's mask, with three axes that broadcast to the grid."""
    lengths = dict(zip(SPATIAL_AXES, scan.grid, strict=True))
    own = tuple(name for name in scan.spatial_order if lengths[name] > 1)
    # The layout of mask.npy comes first, then the two phase-encoding axes, then lines.
    layouts = [own, tuple(name for name in own if name != "x"), ("y", "z"), ("y",)]
    for layout in layouts:
        if mask.squeeze().shape == tuple(lengths[name] for name in layout):
            if mask.ndim == len(own) > len(layout) and mask.shape != tuple(
                lengths[name] if name in layout else 1 for name in own
            ):
                continue
            full = (*layout, *(name for name in SPATIAL_AXES if name not in layout))
            placed = mask.reshape([lengths[name] if name in layout else 1 for name in full])
            return placed.transpose([full.index(name) for name in SPATIAL_AXES])
    wanted = " × ".join(f"{lengths[name]} ({name})" for name in own)
    raise CspfError(
        f"The mask has the shape {' × '.join(map(str, mask.shape))}, and the k-space "
        f"of {scan.name} is {wanted}. Give a mask of that shape, or one value for each line."
    )


def _as_mask(values: object) -> Mask:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise CspfError("A mask holds only True and False, or 1 and 0, and this one has others.")
    return array.astype(bool)
