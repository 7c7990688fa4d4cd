"""Grey pictures as data URLs, within a budget of bytes."""

import base64
import io
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cspf.formats.write.display import spread
from cspf.mri.arrays import Mask, Points, Real

BUDGET = 18_000_000  # bytes of data URLs, which leaves the page under 20 MB
LOSSLESS_PIXELS = 1_500_000  # beyond this, PNG would be a noticeable share of a run's time
PROBES = 15
TRAJECTORY_PIXELS, MOST_SHOTS = 420, 200
_SINE, _COSINE = 0.28, 0.96  # of the angle from which a 3D trajectory is seen


class Packing(NamedTuple):
    """A JPEG quality, or None for PNG, and the factor by which each side is shrunk."""

    quality: int | None = None
    shrink: float = 1.0


def data_url(pixels: NDArray[np.uint8], packing: Packing) -> str:
    picture, buffer = Image.fromarray(pixels), io.BytesIO()
    if packing.shrink > 1:
        width, height = (max(round(length / packing.shrink), 1) for length in picture.size)
        picture = picture.resize((width, height), Image.Resampling.BOX)
    if packing.quality is None:
        picture.save(buffer, "png", compress_type=zlib.Z_RLE)
    else:
        picture.save(buffer, "jpeg", quality=packing.quality)
    kind = "png" if packing.quality is None else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def pack(pictures: Sequence[NDArray[np.uint8]]) -> tuple[list[str], Packing]:
    """The pictures in the best packing that fits the budget."""
    probes = [pictures[index] for index in spread(len(pictures), PROBES)]
    packings = _packings(sum(picture.size for picture in pictures))
    while True:
        packing = next(packings)
        if packing.quality is not None:
            probed = sum(len(data_url(picture, packing)) for picture in probes)
            if probed * len(pictures) / len(probes) > BUDGET:
                continue
        urls = [data_url(picture, packing) for picture in pictures]
        if sum(map(len, urls)) <= BUDGET:
            return urls, packing


def _packings(pixels: int) -> Iterator[Packing]:
    """From the best down, without end."""
    if pixels <= LOSSLESS_PIXELS:
        yield Packing()
    yield from (Packing(quality) for quality in (95, 90, 80, 70))
    shrink = 1.0
    while True:
        shrink *= 1.25
        yield Packing(75, shrink)


def mask_picture(mask: Mask) -> tuple[str, str]:
    """The (z, y, x) mask as a picture, and its caption."""
    if len(mask) > 1:
        plane, axes = mask.any(axis=2).T, "kz across and ky down"
    else:
        plane, axes = mask[0], "kx across and ky down"
    caption = f"White samples were used: {plane.shape[1]} × {plane.shape[0]}, {axes}."
    return data_url(np.asarray(plane * 255, np.uint8), Packing()), caption


def trajectory_picture(shots: Sequence[Points], kz: Sequence[Real] = ()) -> tuple[str, str]:
    """The paths of the readouts as a picture, and its caption. With `kz`, seen from aside."""
    from PIL import ImageDraw

    picture = Image.new("L", (2 * TRAJECTORY_PIXELS,) * 2)
    drawn, pen = spread(len(shots), MOST_SHOTS), ImageDraw.Draw(picture)
    for number in reversed(drawn):
        path = shots[number]
        if kz:
            path = 0.78 * (path.real + 1j * (_SINE * path.imag + _COSINE * kz[number]))
        pixels = (path * 0.98 + 0.5 + 0.5j) * picture.width
        first = number == drawn[0]
        pen.line(pixels.view(float).tolist(), 255 if first else 150, 5 if first else 2)
    some = f"{len(drawn)} of " * (len(drawn) < len(shots))
    axes = "kx across, kz down and ky into the page" if kz else "kx across and ky down"
    caption = f"The trajectory: {some}{len(shots)} readouts, the first in white; {axes}."
    return data_url(np.asarray(picture.reduce(2)), Packing()), caption
