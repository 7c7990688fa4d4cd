"""Simulated multiband scans, as lines of k-space and as ISMRMRD files."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tests.formats.read.mrd_writer import flag
from tests.formats.read.reference import dft
from tests.raw.files import header, readout, write

COILS, COLUMNS, GAP = 8, 20, 6.0


@cache
def slices_of(count, rows):
    """(slice, coil, y, x) of a tapering, textured object in two rings of coils."""
    z = np.linspace(-0.6, 0.6, count)[:, None, None]
    y, x = np.meshgrid(
        *(np.linspace(-1, 1, n, endpoint=False) for n in (rows, COLUMNS)), indexing="ij"
    )
    inside = 1 / (1 + np.exp(25 * (np.hypot(y, x) - 0.7 + 0.4 * z**2)))
    image = (
        inside
        * (1 + 0.5 * np.cos(7 * y + 5 * z) * np.cos(5 * x - 6 * z))
        * np.exp(1j * (y + z * x))
    )
    images = []
    for coil, angle in enumerate(2 * np.pi * np.arange(COILS) / COILS):
        apart = np.hypot(np.abs(x + 1j * y - 1.2 * np.exp(1j * angle)), z - 0.7 * (-1) ** coil)
        images.append(image * np.exp(2j * apart) / (0.2 + apart**2) ** 1.5)
    return np.stack(images, axis=1)


@dataclass
class Protocol:
    """Slice s is in the group s % groups, and has the phase `slopes[s]` × m(line), in turns.

    Attributes:
        offset: a slope that all slices have. "isocentre" makes each slope go by the height.
        blips: whether m rewinds after 1 / shift lines.
    """

    bands: int = 3
    groups: int = 2
    shift: float = 1 / 3
    step: int = 1
    rows: int = 32
    first: int = 0
    shifted_reference: bool = False
    contrast: bool = False
    offset: float | str = 0
    blips: bool = False

    @property
    def count(self):
        return self.bands * self.groups

    @property
    def heights(self):
        return GAP * (np.arange(self.count) - 1.7)

    @property
    def lines(self):
        return [y for y in range(self.first, self.rows) if (y - self.rows // 2) % self.step == 0]

    @property
    def centre(self):
        return range(self.rows // 2 - 10, self.rows // 2 + 10)

    @cached_property
    def factors(self):
        """(slice, y)"""
        lines = (np.arange(self.rows) - self.rows // 2) / self.step
        lines = (np.floor(lines) + 1) % round(1 / self.shift) - 1 if self.blips else lines
        if self.offset == "isocentre":
            slopes = self.shift * self.heights / (GAP * self.groups)
        else:
            slopes = self.shift * (np.arange(self.count) // self.groups) + self.offset
        return np.exp(2j * np.pi * np.outer(slopes, lines))

    @property
    def images(self):
        return slices_of(self.count, self.rows)

    @cached_property
    def plain_reference(self):
        """(slice, coil, y, x), without any shift."""
        y = np.linspace(-1, 1, self.rows)[:, None]
        weights = (1.2 + np.sin(4 * y + np.arange(COLUMNS) / 3) / 2) * np.exp(2j * y**2 + 1j)
        return noisy(dft(self.images * (weights if self.contrast else 1), (-2, -1)), 1)

    @property
    def reference(self):
        return self.plain_reference * (
            self.factors[:, None, :, None] if self.shifted_reference else 1
        )

    @cached_property
    def frames(self):
        """(group, coil, y, x), with every line."""
        shifted = dft(self.images, (-2, -1)) * self.factors[:, None, :, None]
        return noisy(shifted.reshape(self.bands, self.groups, *shifted.shape[1:]).sum(axis=0), 2)

    def reference_rows(self, lines=None, flags=flag(20), **fields):  # noqa: B008
        return [
            readout(
                kspace[:, y], y, slice=s, position=(0, 0, self.heights[s]), flags=flags, **fields
            )
            for s, kspace in enumerate(self.reference)
            for y in lines or self.centre
        ]

    def frame_rows(self, counters=None, heights=None, **fields):
        counters = counters or range(self.groups)
        heights = self.heights if heights is None else heights
        return [
            readout(kspace[:, y], y, slice=counters[g], position=(0, 0, heights[g]), **fields)
            for g, kspace in enumerate(self.frames)
            for y in self.lines
        ]

    def xml(self, factor=None, kz_step=None, **more):
        kz_step = 2 * np.pi * self.shift / (GAP * self.groups) if kz_step is None else kz_step
        stated = f"<multiband_factor>{factor or self.bands}</multiband_factor>"
        stated += f"<deltaKz>{kz_step}</deltaKz>"
        element = f"<parallelImaging><multiband>{stated}</multiband></parallelImaging></encoding>"
        return header((1, self.rows, COLUMNS), **more).replace("</encoding>", element)

    def write(self, path, **stated):
        return write(path, self.xml(**stated), self.reference_rows() + self.frame_rows())


def noisy(kspace, seed):
    noise = np.random.default_rng(seed).normal(size=(*kspace.shape, 2)) @ (1, 1j)
    return kspace + 2e-4 * np.abs(kspace).max() * noise
