"""image.cfl and image.hdr, for BART."""

from pathlib import Path

import numpy as np

from cspf.formats.write.space import image_at
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS, SPATIAL_AXES

# The places of the axes among BART's 16 dimensions.
DIMENSIONS = {
    "x": 0,
    "y": 1,
    "z": 2,
    "contrast": 5,
    "phase": 6,
    "repetition": 10,
    "set": 11,
    "slice": 13,
}


def write(images: Images, folder: Path) -> None:
    places = [DIMENSIONS[name] for name in COUNTERS + SPATIAL_AXES]
    lengths = dict(zip(places, images.magnitude.shape, strict=True))
    dimensions = " ".join(str(lengths.get(place, 1)) for place in range(16))
    (folder / "image.hdr").write_text(f"# Dimensions\n{dimensions}\n", encoding="ascii")

    slowest_first = np.argsort(places[: len(COUNTERS)])[::-1]
    with (folder / "image.cfl").open("wb") as file:
        for place in np.ndindex(*(images.magnitude.shape[axis] for axis in slowest_first)):
            index = tuple(place[axis] for axis in np.argsort(slowest_first))
            file.write(image_at(images, index).astype("<c8").tobytes())
