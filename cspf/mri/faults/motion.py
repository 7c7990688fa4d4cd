"""Lines that don't fit their neighbours: sudden motion, and shots that differ in phase.

The coils and the object's limited size make each line of k-space partly predictable from the one
before. One predictor is fitted to all neighbouring pairs near the centre. Motion along the readout
shifts a line against its prediction, and other motion or a shot's phase turns it.
"""

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import centre, frequencies, inverse_dft
from cspf.mri.scan import Frame

_LINES, _SAMPLES, _COILS = 64, 64, 6
_FEWEST_PAIRS = 12
_MOST_SHOTS = _MARKED_LINES = 8
_LEAST_GHOST = 0.25
"""The phase between shots, in radians, whose ghost has an eighth of the object's brightness."""
_LEAST_TURN = 0.5
_MOST_TRIED = 3
_LEAST_SHARPENING = 0.008


def check_lines(frame: Frame, findings: Findings) -> Frame | None:
    """Warn of motion, or of a ghost. It takes neighbouring whole lines about the centre."""
    rows = frame.mask[len(frame.mask) // 2].any(axis=1)
    if frame.multiband or np.count_nonzero(rows[1:] & rows[:-1]) < _FEWEST_PAIRS:
        return None
    ky, lines = _central_lines(frame)
    pairs = np.flatnonzero(np.diff(ky) == 1)
    if len(pairs) < _FEWEST_PAIRS or lines.shape[2] < 24:
        return None
    matches = _matches(lines[pairs], lines[pairs + 1])
    if np.median(np.abs(matches[:, 0])) < 2 * np.median(np.abs(matches[:, 8:-8])):
        return None  # Nothing is predicted, as in a frame of noise.
    if any(one.code == "inconsistent" for one in findings):
        return frame
    if shots := _shots(ky[pairs + 1], matches[:, 0]):
        findings.warn(
            "ghost",
            f"The lines differ in phase with a period of {shots}, as interleaved shots do when the "
            "field or the patient changes between them. Expect ghosts along the phase encoding.",
            *({"ky": line} for line in ky[ky % shots == 0][:_MARKED_LINES].tolist()),
            shots=shots,
        )
    elif moved := _moved_lines(ky, lines, pairs, matches):
        findings.warn(
            "motion",
            "Some lines near the centre of k-space don't fit their neighbours, as when the patient "
            "has moved, or the echoes of a train differ in phase. Expect blurring and ghosts "
            "along the phase encoding.",
            *({"ky": line} for line in moved),
        )
    return frame


def _central_lines(frame: Frame) -> tuple[NDArray[np.intp], Complex]:
    """The ky of the whole lines near the centre, and (line, coil, x) with an even envelope."""
    nz, ny, nx = frame.mask.shape
    rows, columns = centre(ny, min(ny, _LINES)), np.arange(nx)[centre(nx, min(nx, _SAMPLES))]
    mask = frame.mask[nz // 2, rows]
    columns = columns[mask[mask.any(axis=1)][:, columns].all(axis=0)]
    ky = rows.start + np.flatnonzero(mask.any(axis=1))
    if len(ky) == 0 or len(columns) == 0 or np.ptp(columns) >= len(columns):
        return ky[:0], frame.lines[:0]
    lines = frame.lines[frame.line_numbers()[nz // 2, ky], :, columns[0] : columns[-1] + 1]
    lines = lines / max(float(np.abs(lines).max()), 1e-38)
    if lines.shape[1] > _COILS:
        flat = lines.swapaxes(0, 1).reshape(lines.shape[1], -1)
        lines = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_COILS:].conj().T @ lines
    # The envelope is smooth, so that dividing by it keeps the relations between neighbours.
    power = np.pad((lines.real**2 + lines.imag**2).sum(axis=1), 2, "edge")
    for _ in range(4):
        power = power[1:] + power[:-1]
        power = power[:, 1:] + power[:, :-1]
    return ky, np.asarray(
        lines / np.sqrt(power + 1e-9 * power.max() + 1e-30)[:, None], np.complex64
    )


def _matches(before: Complex, after: Complex) -> Complex:
    """(pair, shift): how well each line agrees with its prediction, shifted along x. At most 1."""
    coils, length = before.shape[1:]
    taps = 3 if coils > 2 else 7
    inner = length - taps + 1
    sources = np.concatenate([before[..., tap : tap + inner] for tap in range(taps)], axis=1)
    targets = after[..., taps // 2 : taps // 2 + inner]
    a, b = (one.swapaxes(0, 1).reshape(one.shape[1], -1) for one in (sources, targets))
    gram = a @ a.conj().T
    gram += (1e-3 * gram.trace().real / len(gram) + 1e-30) * np.eye(len(gram), dtype=np.float32)
    predicted = np.linalg.solve(gram, a @ b.conj().T).conj().T @ sources
    norms = [np.sqrt((one.real**2 + one.imag**2).sum(axis=(1, 2))) for one in (predicted, targets)]
    products = np.pad((targets * predicted.conj()).sum(axis=1), ((0, 0), (0, inner)))
    return np.asarray(
        inverse_dft(products, -1) * (2 * inner) ** 0.5 / (norms[0] * norms[1] + 1e-30)[:, None]
    )


def _shots(ky: NDArray[np.intp], direct: Complex) -> int:
    """The period with which the lines' phases repeat, if they surely do; else 0."""
    best, found = 0.0, 0
    for shots in range(2, min(_MOST_SHOTS, len(ky) // 6) + 1):
        means = np.array([direct[ky % shots == shot].sum() for shot in range(shots)])
        scatter = np.angle(direct * means[ky % shots].conj())
        turns = np.angle(means * direct.sum().conj())
        size = float(np.sqrt(np.mean(turns**2)))
        certainty = size / (np.sqrt(np.mean(scatter**2) * (shots - 1) / (len(ky) - shots)) + 1e-6)
        # The sign changes of a simple shape's k-space are no ghost.
        if (
            certainty > max(best, 6)
            and size > _LEAST_GHOST * (2 / shots) ** 0.5
            and np.abs(turns).max() < 2.6
        ):
            best, found = certainty, shots
    return found


def _moved_lines(
    ky: NDArray[np.intp], lines: Complex, pairs: NDArray[np.intp], matches: Complex
) -> list[int]:
    """The ky of the lines that agree with their prediction only after a shift or a turn."""
    strength, shifts = np.abs(matches), frequencies(matches.shape[1])
    usual = float(np.median(strength[:, 0]))
    elsewhere = np.where((np.abs(shifts) >= 2) & (np.abs(shifts) <= 16), strength, 0)
    shifted = elsewhere.max(axis=1)
    jumps = (
        (shifted > 1.6 * strength[:, 0])
        & (shifted > max(0.75 * usual, 0.35))
        & (strength[:, 0] < 0.7 * usual)
    )
    if lines.shape[1] > 2 and usual > 0.8:
        turns = np.abs(np.angle(matches[:, 0] * matches[:, 0].sum().conj()))
        jumps |= (
            (turns > max(_LEAST_TURN, 10 * float(np.median(turns))))
            & (turns < 2.6)
            & (strength[:, 0] > 0.7)
        )
        return list(ky[pairs[jumps] + 1].tolist())
    # Few coils predict poorly, and some lines match after a shift by chance.
    tried = np.flatnonzero(jumps)[np.argsort(-shifted[jumps])[:_MOST_TRIED]]
    cycles = shifts[elsewhere.argmax(axis=1)] / matches.shape[1]
    return [
        int(ky[pairs[one] + 1])
        for one in tried
        if _sharpening(ky, lines, pairs[one] + 1, cycles[one]) > _LEAST_SHARPENING
    ]


def _sharpening(ky: NDArray[np.intp], lines: Complex, first: int, cycles: float) -> float:
    """The most by which the image gets sparser if lines on one side of a jump are moved back.

    This is autofocus (Atkinson et al. 1997) for one shift, which is `cycles` of the field of view
    between the line `first` and the one before it. The result is a share of the image's 1-norm.
    """
    rows = np.arange(np.ptp(ky) + 1)
    waves = np.exp(2j * np.pi * np.outer(rows / len(rows), ky)).astype(np.complex64)
    turns = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)[:, None, None, None]

    def image(chosen: slice, shift: float = 0) -> Complex:
        ramp = np.exp(2j * np.pi * shift * np.arange(lines.shape[2])).astype(np.complex64)
        return np.tensordot(waves[:, chosen], inverse_dft(lines[chosen] * ramp, -1), 1)

    def norm(images: Complex) -> float:
        return float(np.sqrt((images.real**2 + images.imag**2).sum(axis=-2)).sum((-2, -1)).min())

    whole = image(slice(None))
    counts = (1, 2, 3, 4, 6, 8)
    trials = [(slice(first, first + count), cycles) for count in (*counts, len(ky))]
    trials += [(slice(max(first - count, 0), first), -cycles) for count in counts]
    least = min(norm(whole - image(part) + turns * image(part, shift)) for part, shift in trials)
    return 1 - least / norm(whole)
