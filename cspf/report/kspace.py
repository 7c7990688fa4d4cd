"""Pictures of k-space, marked where the checks found something."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray

from cspf.findings import KSPACE_AXES, Finding, Place
from cspf.mri.result import Reconstruction
from cspf.report.pictures import Packing, data_url

# What the marks of each finding show.
_LEGENDS = {
    "spikes": "Blue rings: where spikes were removed.",
    "clipping": "Red ring: the clipped peak.",
    "motion": "Red bars: lines that don't fit the one before.",
    "ghost": "Red bars: some lines of one shot.",
    "inconsistent": "Red bars: the lines that fit worst.",
    "interference": "Red bars: lines that noise has drowned.",
    "readout-errors": "Blue bars: the lines that were corrected most.",
    "dropped-readouts": "Blue bars: lines that were left out.",
}
_MOST_MARKS = 200


def kspace_figures(result: Reconstruction, findings: Sequence[Finding]) -> str:
    """A section of the page, or nothing if the result has no picture of its k-space."""
    figures = "".join(_figure(*picture, findings) for picture in result.kspace_pictures)
    return f'<section id="kspace"><h2>K-space</h2><div>{figures}</div></section>' if figures else ""


def _figure(place: Place, picture: NDArray[np.uint8], findings: Sequence[Finding]) -> str:
    shapes: list[str] = []
    legends: dict[str, None] = {}
    for finding in findings:
        for shape in _marks(finding, place, picture.shape):
            shapes.append(f'<{shape} class="found {escape(finding.kind)}"/>')
            legends[_LEGENDS[finding.code]] = None
    name = ", ".join(f"{axis} {at}" for axis, at in place.items()).capitalize()
    caption = " ".join(
        [f"{name}." if name else "", "Logarithmic, kx across and ky down.", *legends]
    )
    return (
        '<figure><svg viewBox="0 0 100 100" role="img" aria-label="K-space">'
        f'<image href="{data_url(picture, Packing())}" width="100" height="100" '
        f'preserveAspectRatio="none"/>{"".join(shapes[:_MOST_MARKS])}</svg>'
        f'<figcaption class="remark">{escape(caption.strip())}</figcaption></figure>'
    )


def _marks(finding: Finding, image: Place, shape: tuple[int, ...]) -> Iterator[str]:
    """The start of an SVG element for each place of a finding in this image, in a square of 100."""
    for place in (finding.where or ({},)) if finding.code in _LEGENDS else ():
        if "ky" not in place and finding.code != "clipping":
            continue
        if any(image.get(axis) != at for axis, at in place.items() if axis not in KSPACE_AXES):
            continue
        y, x = (
            100 * (place.get(axis, length // 2) + 0.5) / length
            for axis, length in zip(("ky", "kx"), shape, strict=True)
        )
        if "ky" in place and "kx" not in place:
            yield f'path d="M0 {y:.2f}h12M88 {y:.2f}h12"'
        else:
            yield f'circle cx="{x:.2f}" cy="{y:.2f}" r="{2.5 if "ky" in place else 6}"'
