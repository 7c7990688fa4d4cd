"""The echo trains of a Bruker EPI scan.

A block of the file is one excitation: perhaps a navigator without gradients, samples to skip, and
then the echoes, of which the first runs forward. The scanner measures the path along kx of one
forward echo, and the phase that eddy currents add along it. A reversed echo retraces both.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError, damaged
from cspf.formats.read.bruker.order import FORMAT
from cspf.formats.read.bruker.parameters import Folder
from cspf.formats.read.bruker.samples import Samples
from cspf.formats.read.files import Request
from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS
from cspf.raw import limits
from cspf.raw.measurement import Measurement, Ramps, Readouts, Role, columns_of, grouped
from cspf.raw.repairs.epi_readouts import ramp_positions, resampled

_SETTLING = 16
"""Samples at each end of a navigator in which the receiver's filter rings."""


class EchoTrains:
    """Cuts the blocks into echoes.

    Attributes:
        lines: how many lines of k-space one train has.
    """

    def __init__(self, folder: Folder, samples: Samples, steps: int) -> None:
        """`steps` counts the phase encodings of one image."""
        method = folder.method
        self._method, self._samples = method, samples
        self._shots = method.count("NSegments" if "NSegments" in method else "PVM_EpiNShots")
        partitions = len(method.numbers("PVM_EncSteps2")) if folder.dimensions == 3 else 1
        self.lines, rest = divmod(steps, self._shots * max(partitions, 1))
        if rest:
            raise damaged(f"its {steps} lines don't divide into its {self._shots} segments")
        # With double sampling, each line is read forward and then back.
        self._passes = 1 + (method.text("PVM_EpiCombine") == "Yes")
        self._echoes = self.lines * self._passes
        self._navigator = 0
        if method.text("PVM_EpiPrefixNavYes") == "Yes":
            self._navigator = int(method.number("PVM_EpiPrefixNavSize"))

        self._kx = np.zeros(0)
        if "No" not in map(method.text, ("PVM_EpiTrajAdjYesNo", "PVM_EpiTrajAdjMeasured")):
            self._kx = np.trim_zeros(method.numbers("PVM_EpiTrajAdjkx"), "b")
        # Before ParaVision 360, a block may start with more samples than were digitized.
        digitized = int(method.number("PVM_DigNp"))
        digitized = digitized if samples.length / 2 < digitized < samples.length else samples.length
        self._length = digitized // self._echoes
        if trimming := folder.trimming():
            self._length = trimming[1]
        elif self._navigator or digitized % self._echoes:
            self._length = len(self._kx) or method.count("PVM_EncMatrix")
        limits.check_sizes(1, 1, [self._length])
        self._first = samples.length - self._echoes * self._length
        if self._length < 4 or not 0 <= self._navigator <= self._first:
            raise damaged(f"its readouts can't hold {self._echoes} echoes of EPI")

    def measurement(self, lines: Measurement, phases: Complex, request: Request) -> Measurement:
        """The echoes, given a row for each line in the order of the file, and a factor for each."""
        rows = np.repeat(lines.readouts, self._passes)
        sources = np.arange(len(rows))
        rows["samples"], rows["reversed"] = self._length, sources % self._echoes % 2 == 1
        rows["segment"], rows["centre_sample"] = rows["reversed"], self._length // 2
        if self._passes > 1:
            rows["average"] = rows["reversed"]
            navigators = self._central_pairs(rows, lines.encoding.centre[:2])
            sources = np.append(navigators, sources)
            rows = rows[sources]
            rows["role"][: len(navigators)] = Role.PHASE_CORRECTION
        rows["record"] = np.arange(len(rows))
        regrid = "epi-readouts" not in request.skipped
        path, eddy_phase = self._path() if regrid else (None, np.zeros(self._length))
        turns = np.exp(-1j * np.array([eddy_phase, eddy_phase[-1] - eddy_phase])).astype("F")
        shot_phase = self._shot_phases(lines.readouts, request)

        def read(block: Readouts) -> Complex:
            source = sources[block["record"]]
            trains, echoes = np.divmod(source, self._echoes)
            samples = self._samples.read(trains, self._first + echoes * self._length, self._length)
            factors = phases[source // self._passes] * shot_phase(trains)
            samples *= (turns[echoes % 2] * factors[:, None])[:, None]
            return samples

        encoding = replace(lines.encoding, trajectory="epi")
        echoes = replace(lines, readouts=rows, read=read, encodings=(encoding,))
        if path is None:
            return echoes
        request.findings.repair(
            "epi-readouts", "The samples on the gradient's ramps were regridded."
        )
        # The measured phase includes that of an off-centre field of view.
        centred, width = rows.copy(), encoding.encoded.matrix[2]
        centred["position"] *= not eddy_phase.any()
        paths = [path / width, (path[0] + path.max() - path)[::-1] / width]
        kinds = rows["reversed"].astype(np.int64)
        even = resampled(replace(echoes, readouts=centred), rows["record"], paths, kinds, width)
        even.readouts["position"] = rows["position"]
        return even

    def _central_pairs(self, rows: Readouts, centre: tuple[int, ...]) -> NDArray[np.intp]:
        """The two passes through each slice's most central line, which show the ghost's phase."""
        distances = np.abs(rows["step"] - centre).sum(axis=1)
        slices = grouped(columns_of(rows, "slice")).values()
        return np.ravel([places[distances[places].argmin()] + np.arange(2) for places in slices])

    def _path(self) -> tuple[NDArray[np.float64] | None, NDArray[np.float64]]:
        """kx of a forward echo in cells, or None if it is even, and the eddy currents' phase."""
        method, length = self._method, self._length
        if len(self._kx) == length:
            middle = self._kx.max() / 2
            stated = method.number("PVM_EpiReadCenter", middle)
            asymmetric = method.number("PVM_EncPft") > 1 and 0 < stated < middle - 2
            phase = method.numbers("PVM_EpiTrajAdjb0")[:length]
            path = self._kx - (stated if asymmetric else middle)
            return path, phase if len(phase) == length else np.zeros(length)
        ramp, plateau = method.number("PVM_EpiRampTime"), method.number("PVM_EpiPlateau")
        if ramp > 0 and method.text("PVM_EpiRampForm") not in ("", "Line"):
            raise UnsuitableError(
                "it is an EPI scan with curved ramps and no measured trajectory. Scan it with the "
                "trajectory adjustment on.",
                format=FORMAT,
                trajectory="epi",
            )
        planned = ramp_positions(Ramps(ramp, plateau, ramp, 0, 2 * ramp + plateau), length)
        # On the plateau, samples are one cell apart.
        return None if planned is None else planned / np.diff(planned).max(), np.zeros(length)

    def _shot_phases(
        self, lines: Readouts, request: Request
    ) -> Callable[[NDArray[np.intp]], Complex]:
        """For each block, the factor that gives its navigator the phase of its image's first."""
        usable = self._navigator > 3 * _SETTLING and "epi-ghost" not in request.skipped
        if self._shots == 1 or not usable:
            return lambda blocks: np.ones(len(blocks), np.complex64)
        request.findings.repair(
            "epi-ghost", "The segments of this EPI scan were given one phase, by their navigators."
        )
        firsts, segments = np.zeros((2, len(lines) // self.lines), np.intp)
        for places in grouped(columns_of(lines[:: self.lines], *COUNTERS)).values():
            firsts[places], segments[places] = places[0], np.arange(len(places)) % self._shots
        # Echo time shifting starts each segment a little later, and off-resonance turns it further.
        shifts = self._method.numbers("PVM_EpiEchoShiftA")
        dwell = self._method.number("PVM_EpiPrefixNavDur") / self._navigator
        shifted = self._method.text("PVM_EpiEchoTimeShifting") == "Yes" and dwell > 0
        delays = shifts / dwell if shifted and len(shifts) == self._shots else np.zeros(self._shots)

        @cache
        def factor(block: int) -> complex:
            pair = np.array([firsts[block], block])
            first, own = self._samples.read(pair, _SETTLING, self._navigator - 2 * _SETTLING)
            first, own = first.astype(complex), own.astype(complex)
            lag = own.shape[1] // 2
            turn = np.angle(np.vdot(own[:, :-lag], own[:, lag:])) / lag
            later = delays[segments[block]] - delays[0]
            return complex(np.exp(1j * (np.angle(np.vdot(own, first)) + turn * later)))

        return lambda blocks: np.array([factor(one) for one in blocks.tolist()], np.complex64)
