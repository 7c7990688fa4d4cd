"""A measurement as a table of readouts, in terms that no file format owns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cspf.mri.arrays import Complex
from cspf.mri.header import Metadata, Vector
from cspf.mri.scan import COUNTERS, SPATIAL_AXES, Shape

Readouts = NDArray[Any]
"""Rows of `READOUT`."""

READOUT = np.dtype(
    [
        ("record", np.int64),  # What `Measurement.read` finds the samples by.
        ("role", np.int8),
        ("reversed", np.bool_),
        ("low_gain", np.bool_),  # Whether it has the flag of Siemens' raw data correction.
        ("role_if_low_gain", np.int8),  # For a coil correction scan: its role without that flag.
        *((name, np.int32) for name in (*COUNTERS, "average", "encoding", "coils", "samples")),
        *((name, np.int32) for name in ("discard_before", "discard_after", "centre_sample")),
        ("step", np.int32, 2),  # The counters along (z, y).
        ("centre_step", np.int32, 2),  # Their values at the centre of k-space; 0 if not stated.
        ("segment", np.int32),
        ("user", np.int32, 8),  # Counters whose meaning is up to the vendor or the sequence.
        ("dwell_time", np.float32),
        ("time", np.int64),  # When it was acquired, in the scanner's ticks.
        ("since_trigger", np.int64),  # The ticks since the last heartbeat.
        ("position", np.float32, 3),
        ("directions", np.float32, (3, 3)),  # Rows: read, phase, slice.
    ]
)

DEFAULT_NOISE_BANDWIDTH = 0.793


class Role(IntEnum):
    """What a readout was acquired for."""

    OTHER = 0
    NOISE = 1
    IMAGE = 2
    CALIBRATION = 3
    CALIBRATION_AND_IMAGE = 4
    NAVIGATOR = 5
    PHASE_CORRECTION = 6
    COIL_CORRECTION = 7


IMAGE_ROLES = (Role.IMAGE, Role.CALIBRATION_AND_IMAGE)


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view in mm, along (z, y, x). 0 where the file doesn't say."""

    matrix: Shape = (0, 0, 0)
    field_of_view: Vector = (0, 0, 0)


@dataclass(frozen=True)
class Ramps:
    """A trapezoidal readout gradient, and when it is sampled. All times have one unit.

    Attributes:
        delay: from the start of the gradient to that of the first sample.
        duration: of all samples.
    """

    up: float
    flat: float
    down: float
    delay: float
    duration: float


@dataclass(frozen=True)
class StatedMultiband:
    """What a header says of slices that were excited at once. 0 where it says nothing.

    Attributes:
        shift: the CAIPI shift, as a fraction such as 1/3.
        kz_step: the size of ISMRMRD's deltaKz, which has no fixed unit.
        spacing: between the slices of a group, in mm.
        reference: the number of the encoding that holds the single-band reference, if stated.
    """

    factor: int = 1
    shift: float = 0
    kz_step: float = 0
    spacing: float = 0
    reference: int | None = None


@dataclass(frozen=True)
class Encoding:
    """What was encoded, and what image is wanted of it.

    Attributes:
        centre: the counters at the centre of k-space along (z, y, x); 0 if not stated.
        calibration: "embedded", "separate", "interleaved", or "" if not stated.
        trajectory: its name, in lower case.
        last_step: the highest ky counter, if stated.
        diffusion_counter: the name of the counter that tells diffusion weightings apart, if any.
        ramps: of an EPI scan, if it states them.
    """

    encoded: Space
    recon: Space
    centre: Shape = (0, 0, 0)
    calibration: str = ""
    trajectory: str = "cartesian"
    multiband: StatedMultiband = StatedMultiband()
    last_step: int | None = None
    diffusion_counter: str = ""
    ramps: Ramps | None = None


@dataclass(frozen=True)
class Origin:
    """Who wrote a measurement, since each scanner and converter has habits of its own.

    Attributes:
        vendor: "siemens", "ge", "philips", or "" for any other.
        converted: whether a converter made the file from the scanner's own.
        parameters: the header's free-form values by their names, both as text.
        table_position: the table's move in mm (LPS), which the readouts' positions leave out.
        gain_factors: for each coil, what undoes the lower gain of flagged readouts.
    """

    vendor: str = ""
    converted: bool = False
    parameters: Mapping[str, str] = field(default_factory=dict)
    table_position: Vector = (0, 0, 0)
    gain_factors: tuple[complex, ...] = ()

    @property
    def native(self) -> bool:
        """Whether the file is in a known vendor's own format."""
        return bool(self.vendor) and not self.converted

    def number(self, name: str) -> float | None:
        """A parameter's value, if it is there and is a number."""
        try:
            value = float(self.parameters.get(name, ""))
        except ValueError:
            return None
        return value if abs(value) < 1e9 else None


@dataclass(frozen=True)
class Measurement:
    """One run of a sequence, as a reader found it.

    Attributes:
        format: the file's format, in words.
        read: the samples (readout, coil, sample) of rows that have one size, as they are stored.
            It finds them by "record", so the other fields may be edited. Threads may call it.
        space: the number of the encoding that is to be reconstructed.
        noise_bandwidth: the receiver's noise bandwidth relative to the sampling rate.
        coordinates: the k-space positions (readout, sample, dimension) of rows that have one
            size, found by "record" too. It has no dimensions unless all those rows have them.
        nominal: the coordinates as they were stated, if a repair has moved them.
        given: whether those are the user's, and not the file's own.
        forward_dft: whether the directions hold for an image made by the forward DFT.
        phase_corrected: whether readouts of both directions are known to agree in phase.
        single_band_reference: whether its calibration lines are single slices, and its image lines
            sums of several. A slice counter then doesn't mean the same in both.
        spatial_order: the order of the spatial axes in the user's arrays.
        others: the file's other measurements, which may hold its noise scan or its calibration.
            The likeliest is last.
    """

    format: str
    readouts: Readouts
    read: Callable[[Readouts], Complex]
    encodings: tuple[Encoding, ...]
    metadata: Metadata
    origin: Origin = field(default_factory=Origin)
    space: int = 0
    noise_bandwidth: float = DEFAULT_NOISE_BANDWIDTH
    coordinates: Callable[[Readouts], NDArray[Any]] | None = None
    nominal: Callable[[Readouts], NDArray[Any]] | None = None
    given: bool = False
    forward_dft: bool = False
    phase_corrected: bool = False
    single_band_reference: bool = False
    spatial_order: tuple[str, ...] = SPATIAL_AXES
    others: tuple["Measurement", ...] = ()

    @property
    def encoding(self) -> Encoding:
        """The encoding that is to be reconstructed."""
        return self.encodings[self.space]

    @property
    def on_grid(self) -> bool:
        """Whether its counters place its readouts. It holds once the trajectory has been named."""
        return self.encoding.trajectory in ("cartesian", "epi") and self.coordinates is None

    @cached_property
    def image_rows(self) -> Readouts:
        """The readouts of that encoding that are flagged as image data."""
        rows = self.having(*IMAGE_ROLES)
        return np.asarray(rows[rows["encoding"] == self.space])

    @cached_property
    def is_encoded(self) -> NDArray[np.bool_]:
        """Which rows of the table are image or calibration lines of that encoding."""
        rows = self.readouts
        lines = np.isin(rows["role"], (*IMAGE_ROLES, Role.CALIBRATION)) & (rows["coils"] > 0)
        return np.asarray(lines & (rows["encoding"] == self.space) & (kept_samples(rows) > 0))

    @property
    def encoded_rows(self) -> Readouts:
        """The image and calibration lines of that encoding."""
        return np.asarray(self.readouts[self.is_encoded])

    def scaled(self, chosen: NDArray[np.bool_], factor: ArrayLike) -> "Measurement":
        """A copy that reads the chosen rows times a factor, which broadcasts to (coil, sample)."""
        records = self.readouts["record"][chosen]

        def read(rows: Readouts) -> Complex:
            samples, among = self.read(rows), np.isin(rows["record"], records)
            if among.any():
                samples = samples.copy()
                samples[among] *= np.asarray(factor, np.complex64)
            return samples

        return replace(self, read=read)

    def processed(
        self,
        chosen: NDArray[np.bool_],
        table: Readouts,
        process: Callable[[Readouts, Complex], Complex],
    ) -> "Measurement":
        """A copy with a new table, whose chosen rows go through a function as they are read.

        `process` gets a block of rows as they were, and its lines trimmed and forward. The table
        says how long the lines are that it gives back, and must discard nothing of them.
        """
        old = self.readouts[chosen]
        old = old[np.argsort(old["record"], kind="stable")]

        def read(rows: Readouts) -> Complex:
            places = np.searchsorted(old["record"], rows["record"]).clip(max=len(old) - 1)
            among = old["record"][places] == rows["record"]
            samples = np.empty((len(rows), rows["coils"][0], rows["samples"][0]), np.complex64)
            if not among.all():
                samples[~among] = self.read(rows[~among])
            for block in blocks(old[places[among]]):
                targets = np.flatnonzero(among)[block]
                before = old[places[targets]]
                samples[targets] = process(before, read_trimmed(self, before))
            backward = among & rows["reversed"]
            samples[backward] = samples[backward, :, ::-1]
            return samples

        return replace(self, readouts=table, read=read)

    def with_encoding(self, encoding: Encoding) -> "Measurement":
        """A copy with this in place of the encoding that is to be reconstructed."""
        before, after = self.encodings[: self.space], self.encodings[self.space + 1 :]
        return replace(self, encodings=(*before, encoding, *after))

    def having(self, *roles: Role) -> Readouts:
        """The readouts that have one of the roles, and any samples."""
        rows = self.readouts
        return rows[np.isin(rows["role"], roles) & (kept_samples(rows) > 0) & (rows["coils"] > 0)]


def kept_samples(rows: Readouts) -> NDArray[np.int32]:
    """The length of each readout without its discarded samples."""
    return np.asarray(rows["samples"] - rows["discard_before"] - rows["discard_after"])


def grouped(keys: NDArray[Any]) -> dict[tuple[int, ...], NDArray[np.intp]]:
    """The places of the rows of an integer matrix, in their order, for each distinct row."""
    if len(keys) == 0:
        return {}
    order, starts = _runs(keys)
    return {tuple(keys[places[0]].tolist()): places for places in np.split(order, starts)}


def repeats(keys: NDArray[Any]) -> NDArray[np.intp]:
    """How often each distinct row of an integer matrix occurs."""
    return np.diff(_runs(keys)[1], prepend=0, append=len(keys))


def _runs(keys: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order that sorts the rows, and the places in it at which they change."""
    order = np.lexsort(keys.T[::-1])
    return order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1


def columns_of(rows: Readouts, *names: str) -> NDArray[np.int64]:
    """Fields of the table side by side, as keys for `grouped`."""
    return np.column_stack([rows[name] for name in names]).astype(np.int64)


def blocks(rows: Readouts, most_bytes: int = 2**22) -> list[NDArray[np.intp]]:
    """Places of rows that are alike in size, trimming and direction, a few megabytes at a time."""
    alike = ("coils", "samples", "discard_before", "discard_after", "reversed", "centre_sample")
    parts = []
    for (coils, samples, *_), places in grouped(columns_of(rows, *alike)).items():
        length = max(most_bytes // (8 * coils * samples), 1)
        parts += [places[first : first + length] for first in range(0, len(places), length)]
    return parts


def read_trimmed(measurement: Measurement, block: Readouts) -> Complex:
    """The samples of one of `blocks`, without those to discard, and in the forward direction."""
    first = block[0]
    end = first["samples"] - first["discard_after"]
    samples = measurement.read(block)[..., first["discard_before"] : end]
    return samples[..., ::-1] if first["reversed"] else samples
