"""A sampling pattern as an array, a picture, or a list of the readouts to acquire."""

from pathlib import Path

import numpy as np
from PIL import Image

from cspf.formats.arrays import save_array
from cspf.mri.arrays import Mask


def write_mask(mask: Mask, path: Path) -> None:
    """Write in the form that the suffix names: .npy, .png, .csv or .txt."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        save_array(path, mask)
    elif suffix == ".png":
        Image.fromarray(mask.astype(np.uint8) * 255).save(path, "PNG")
    else:
        write_readouts(mask[None], path)


def write_readouts(masks: Mask, path: Path) -> None:
    """List the readouts of masks (frame, rows, columns) as .csv or .txt.

    With several frames, each row starts with its frame.
    """
    # Whole rows are the readouts of a 2D scan. Anything else is a 3D scan's ky–kz plane.
    readouts = masks[..., 0] if np.all(masks == masks[..., :1]) else masks
    indices, lone = np.argwhere(readouts), len(masks) == 1
    if path.suffix.lower() == ".txt":
        np.savetxt(path, indices[:, lone:], "%d")
    else:
        offsets = indices[:, 1:] - np.array(readouts.shape[1:]) // 2
        header = "line,ky" if readouts.ndim == 2 else "line,partition,ky,kz"
        table = np.hstack([indices[:, lone:], offsets])
        np.savetxt(
            path, table, "%d", ",", header=header if lone else f"frame,{header}", comments=""
        )
