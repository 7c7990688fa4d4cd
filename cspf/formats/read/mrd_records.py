"""The list of acquisitions in an ISMRMRD file."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cspf.errors import damaged
from cspf.formats.read.files import SharedFile
from cspf.formats.read.hdf5 import REFERENCE, check_storage, heap_offsets, stored_elements
from cspf.formats.read.zero_tail import ends_in_zeros, stalled_copy
from cspf.mri.arrays import Complex
from cspf.raw import limits

_BLOCK = 256

# The fields of an acquisition's header that cspf uses, with their shapes.
_COUNTERS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("kspace_encode_step_1", "kspace_encode_step_2", "average", "segment"), ()),
    **dict.fromkeys(("slice", "contrast", "phase", "repetition", "set"), ()),
    "user": (8,),
}
_FIELDS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("flags", "number_of_samples", "active_channels", "encoding_space_ref"), ()),
    **dict.fromkeys(("discard_pre", "discard_post", "center_sample", "sample_time_us"), ()),
    **dict.fromkeys(("trajectory_dimensions", "acquisition_time_stamp"), ()),
    **dict.fromkeys(("position", "read_dir", "phase_dir", "slice_dir"), (3,)),
    "physiology_time_stamp": (3,),
}


def holds_acquisitions(dataset: Any) -> bool:
    """Whether an HDF5 dataset is such a list. One of waveforms has heads too, but no counters."""
    if dataset.ndim != 1 or not {"head", "data"} <= set(dataset.dtype.names or ()):
        return False
    return "idx" in (dataset.dtype["head"].names or ())


def trajectory_shape(heads: NDArray[Any]) -> tuple[int, int, int]:
    """(record, sample, dimension) by these heads; without dimensions if they differ in either."""
    samples, dimensions = heads["number_of_samples"], heads["trajectory_dimensions"]
    alike = not (np.ptp(samples) or np.ptp(dimensions))
    return len(heads), int(samples[0]), int(dimensions[0]) * alike


class Records:
    """All headers at once, and samples on request.

    Samples come straight from the file's heap, in under half of h5py's time. Only a list with
    an unusual filter, or not of single precision, goes through h5py.
    """

    def __init__(self, dataset: Any, file: SharedFile) -> None:
        limits.check("readouts", dataset.size, limits.READOUTS)
        check_storage(dataset, file.size)
        _require_fields(dataset.dtype["head"], _FIELDS)
        _require_fields(dataset.dtype["head"]["idx"], _COUNTERS)
        self._dataset, self._file = dataset, file
        self._stored = self._stored_records()
        if self._stored is None:
            starts = range(0, max(dataset.size, 1), _BLOCK)
            parts = [dataset[start : start + _BLOCK]["head"].copy() for start in starts]
            self.heads: NDArray[Any] = np.concatenate(parts)
        else:
            self.heads = self._stored["head"]
        sizes = self.heads["active_channels"].astype(np.int64) * self.heads["number_of_samples"]
        file.require(4 * int(sizes.sum()))
        if self._stored is not None:
            if (self._stored["data"]["length"] != 2 * sizes).any():
                raise _wrong_length()
            self._offsets = heap_offsets(self._stored["data"], 4, file)
        if len(sizes) and ends_in_zeros(file):
            self._check_end(sizes)

    def _check_end(self, sizes: NDArray[np.int64]) -> None:
        """Refuse a stalled copy, whose zeros stand for the last heads or the last samples."""
        if sizes[-1] == 0:
            raise stalled_copy()
        if self._stored is None or len(sizes) < 2:
            return
        before, last = (
            self.samples(np.array([record]), 1, int(sizes[record])).ravel()
            for record in np.argsort(self._offsets)[-2:]
        )
        # A readout of zeros throughout is one that its writer has blanked.
        if last.any() and not last[-32:].any() and before[-32:].any():
            raise stalled_copy()

    def samples(self, records: NDArray[np.integer], coils: int, length: int) -> Complex:
        """(record, coil, sample) for records of one size."""
        samples = np.empty((len(records), coils * length), np.complex64)
        if self._stored is not None:
            self._file.read_rows(self._offsets[records].tolist(), samples.view(np.uint8))
        else:
            distinct, order = np.unique(records, return_inverse=True)
            for place, values in enumerate(self._dataset[distinct]["data"][order]):
                if values.dtype.kind != "c":
                    values = values.astype(np.float32).view(np.complex64)
                if values.size != coils * length:
                    raise _wrong_length()
                samples[place] = values.ravel()
        return samples.reshape(len(records), coils, length)

    def trajectories(self, records: NDArray[np.integer]) -> NDArray[Any]:
        """(record, sample, dimension); without dimensions unless all have a usable one alike."""
        none, shape = np.zeros((len(records), 0, 0)), trajectory_shape(self.heads[records])
        size = shape[1] * shape[2]
        if size == 0 or "traj" not in self._dataset.dtype.names:
            return none
        if self._stored is None:
            distinct, order = np.unique(records, return_inverse=True)
            paths = self._dataset[distinct]["traj"][order]
            return np.stack(paths).reshape(shape) if all(p.size == size for p in paths) else none
        references = self._stored["traj"][records]
        if (references["length"] != size).any():
            return none
        offsets = heap_offsets(references, 4, self._file).tolist()
        values = np.empty(shape, "<f4")
        self._file.read_rows(offsets, values.reshape(-1, size).view(np.uint8))
        return values

    def _stored_records(self) -> NDArray[Any] | None:
        dtype = self._dataset.dtype
        lists = [name for name in dtype.names if name != "head"]
        if dtype["head"].hasobject or not all(
            h5py.check_vlen_dtype(dtype[name]) == np.dtype("<f4") for name in lists
        ):
            return None
        stored = np.dtype(
            {
                "names": dtype.names,
                "formats": [REFERENCE if name in lists else dtype[name] for name in dtype.names],
                "offsets": [dtype.fields[name][1] for name in dtype.names],
                "itemsize": dtype.itemsize,
            }
        )
        return stored_elements(self._dataset, stored, self._file)


def _require_fields(dtype: np.dtype[Any], shapes: Mapping[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        field = dtype[name] if name in (dtype.names or ()) else None
        if field is None or field.shape != shape or field.base.kind not in "iuf":
            raise damaged(f"its readouts have no usable {name}")


def _wrong_length() -> Exception:
    return damaged("a readout's header and its samples differ in length")
