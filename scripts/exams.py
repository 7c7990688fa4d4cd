"""Routine exams as ISMRMRD files, and the plain GRAPPA that is the floor for their time and error.

python scripts/exams.py SCAN.h5 IMAGE.npy THREADS      reconstructs such a file by GRAPPA
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np

STEP, REFERENCE_LINES = 2, 24
_NOISE_FLAG, _REFERENCE_FLAG = 1 << 18, 1 << 19
_TAPS = 5

_HEADER = """<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<experimentalConditions><H1resonanceFrequency_Hz>127000000</H1resonanceFrequency_Hz>
</experimentalConditions><encoding><encodedSpace>{space}</encodedSpace>
<reconSpace>{space}</reconSpace><encodingLimits>{limits}</encodingLimits>
<trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"""


def _header(shape):
    nz, ny, nx = shape
    sizes = f"<x>{nx}</x><y>{ny}</y><z>{nz}</z>"
    limits = "".join(
        f"<kspace_encoding_step_{axis}><minimum>0</minimum><maximum>{n - 1}</maximum>"
        f"<center>{n // 2}</center></kspace_encoding_step_{axis}>"
        for axis, n in ((1, ny), (2, nz))
    )
    space = f"<matrixSize>{sizes}</matrixSize><fieldOfView_mm>{sizes}</fieldOfView_mm>"
    return _HEADER.format(space=space, limits=limits)


class Writer:
    """Appends many readouts at a time, which the `ismrmrd` package takes minutes for."""

    def __init__(self, file, shape):
        import ismrmrd.hdf5

        group = file.create_group("dataset")
        group.create_dataset("xml", data=[_header(shape)], dtype=h5py.string_dtype("ascii"))
        kind = ismrmrd.hdf5.acquisition_dtype
        self._data = group.create_dataset("data", (0,), kind, maxshape=(None,))

    def add(self, lines, flags=0, **counters):
        """`lines` are (line, coil, x). A counter has one value, or one for each line."""
        count, coils, length = lines.shape
        records, first = np.zeros(count, self._data.dtype), len(self._data)
        head = records["head"]
        head["version"], head["flags"], head["sample_time_us"] = 1, flags, 5
        head["scan_counter"] = first + np.arange(count)
        head["number_of_samples"], head["center_sample"] = length, length // 2
        head["available_channels"] = head["active_channels"] = coils
        head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
        head["position"][:, 2] = counters.get("slice", 0)
        for name, values in counters.items():
            head["idx"][name] = values
        for record, line in zip(records, np.ascontiguousarray(lines, "F"), strict=True):
            record["traj"], record["data"] = np.empty(0, "f"), line.view("f").ravel()
        self._data.resize((first + count,))
        self._data[first:] = records


def _noisy(kspace, random):
    from cspf.mri.phantom import NOISE

    parts = random.standard_normal((*kspace.shape, 2), np.float32) * np.float32(NOISE / 2**0.5)
    return kspace + parts.view(np.complex64)[..., 0]


def _combined(kspace):
    axes = range(1, kspace.ndim)
    images = np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(np.sqrt((images.real**2 + images.imag**2).sum(axis=0)))


def write_series(path, slices, repetitions, size, coils):
    """Every second line, and one separate reference. Gives the full scan's images."""
    from cspf.mri.phantom import simulate_kspace

    shape, random = (1, size, size), np.random.default_rng(0)
    heights = np.linspace(-0.4, 0.4, slices)
    clean = [simulate_kspace(shape, coils, noise=0, height=h)[:, 0] for h in heights]
    centre, rows = np.arange(REFERENCE_LINES) + (size - REFERENCE_LINES) // 2, np.r_[:size:STEP]
    images = np.empty((repetitions, slices, size, size), np.float32)
    with h5py.File(path, "w") as file:
        writer = Writer(file, shape)
        writer.add(_noisy(np.zeros((16, coils, size), "F"), random), _NOISE_FLAG)
        for number, kspace in enumerate(clean):
            lines = _noisy(kspace[:, centre], random).swapaxes(0, 1)
            writer.add(lines, _REFERENCE_FLAG, kspace_encode_step_1=centre, slice=number)
        for repetition, number in np.ndindex(repetitions, slices):
            images[repetition, number] = _combined(kspace := _noisy(clean[number], random))
            counters = {"kspace_encode_step_1": rows, "slice": number, "repetition": repetition}
            writer.add(kspace[:, rows].swapaxes(0, 1), **counters)
    return images


def write_volume(path, shape, coils):
    """Every second line, and a full centre. Gives the full scan's image."""
    from cspf.mri.phantom import Phantom

    phantom, ky = Phantom(shape, coils), np.arange(shape[1])
    rows = ky[(ky % STEP == 0) | (np.abs(ky - shape[1] // 2 + 0.5) < REFERENCE_LINES / 2)]
    lines, power = np.empty((shape[0], len(rows), coils, shape[2]), "F"), np.zeros(shape, "f")
    for coil in range(coils):
        kspace = phantom.kspace(coil)
        lines[:, :, coil] = kspace[:, rows]
        power += _combined(kspace[None]) ** 2
    with h5py.File(path, "w") as file:
        writer = Writer(file, shape)
        writer.add(
            _noisy(np.zeros((16, coils, shape[2]), "F"), np.random.default_rng(0)), _NOISE_FLAG
        )
        for partition, some in enumerate(lines):
            writer.add(some, kspace_encode_step_1=rows, kspace_encode_step_2=partition)
    return np.sqrt(power)


def _sources(before, after):
    """(..., x, 2 · taps · coil): each sample's neighbours in two lines (..., coil, x)."""
    both = np.concatenate([before, after], axis=-2).swapaxes(-1, -2)
    return np.concatenate([np.roll(both, tap - _TAPS // 2, -2) for tap in range(_TAPS)], axis=-1)


def _weights(centre):
    """GRAPPA's (Griswold et al. 2002), from neighbouring lines (..., line, coil, x)."""
    sources = _sources(centre[..., :-2, :, :], centre[..., 2:, :, :])
    sources = sources.reshape(-1, sources.shape[-1])
    targets = centre[..., 1:-1, :, :].swapaxes(-1, -2).reshape(len(sources), -1)
    gram = (sources.conj().T @ sources).astype(complex)
    gram += 1e-4 * gram.trace().real / len(gram) * np.eye(len(gram))
    return np.linalg.solve(gram, sources.conj().T @ targets).astype(np.complex64)


def _fill(kspace, acquired, weights):
    """Fill in the missing lines of (line, coil, x)."""
    missing = np.flatnonzero(~acquired)
    sources = _sources(kspace[missing - 1], kspace[(missing + 1) % len(kspace)])
    kspace[missing] = (sources @ weights).swapaxes(1, 2)


def grappa(path, threads):
    """The images (repetition, slice, z, y, x) of a file that was written here."""
    with h5py.File(path, "r") as file:
        records = file["dataset/data"][:]
    head, counters = records["head"], records["head"]["idx"]
    ky, kz = counters["kspace_encode_step_1"], counters["kspace_encode_step_2"]
    line = head["active_channels"][0], head["number_of_samples"][0]
    shape = int(kz.max()) + 1, int(ky.max()) + STEP
    counts = int(counters["repetition"].max()) + 1, int(counters["slice"].max()) + 1
    images = np.empty((*counts, *shape, line[1]), np.float32)

    def gridded(chosen):
        kspace, acquired = np.zeros((*shape, *line), "F"), np.zeros(shape[1], bool)
        for at in np.flatnonzero(chosen):
            kspace[kz[at], ky[at]] = records["data"][at].view("F").reshape(line)
        acquired[ky[chosen]] = True
        return kspace, acquired

    def one_slice(number, each=map):
        own, weights = counters["slice"] == number, None
        for repetition in range(counts[0]):
            chosen = own & (head["flags"] == 0) & (counters["repetition"] == repetition)
            kspace, acquired = gridded(chosen)
            if weights is None:
                separate = own & (head["flags"] == _REFERENCE_FLAG)
                centre = (gridded(separate)[0] if separate.any() else kspace)[shape[0] // 2]
                weights = _weights(centre[(shape[1] - REFERENCE_LINES) // 2 :][:REFERENCE_LINES])
            list(each(lambda plane, a=acquired, w=weights: _fill(plane, a, w), kspace))
            coils = np.array_split(np.moveaxis(kspace, 2, 0), 8 if shape[0] > 1 else 1)
            images[repetition, number] = np.sqrt(sum(x**2 for x in each(_combined, coils)))

    with ThreadPoolExecutor(threads) as pool:
        if counts[1] > 1:
            list(pool.map(one_slice, range(counts[1])))
        else:
            one_slice(0, pool.map)
    return images


if __name__ == "__main__":
    np.save(sys.argv[2], grappa(sys.argv[1], int(sys.argv[3])))
