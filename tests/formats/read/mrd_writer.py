"""Stores one simulated scan as ISMRMRD, in any combination of the ways that real files have."""

import struct
from dataclasses import dataclass

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from tests.formats.read.reference import coil_images, combined, cropped, dft, padded

COILS = 4
PIXEL = (3.0, 1.5, 1.25)
COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
NOISE_FACTOR = np.array([[1, 0, 0, 0], [0.5j, 2, 0, 0], [0.2, -0.4, 1, 0], [0, 0.3, 0.6j, 0.7]])
# Read, phase and slice directions of an oblique stack.
DIRECTIONS = np.array([[0.6, 0.8, 0], [0, 0, -1], [-0.8, 0.6, 0]])

# At most one way of each group applies to a file.
GROUPS = (
    ("odd",),
    ("volume",),
    ("noise", "noise in an earlier measurement"),
    ("oversampled x", "oversampled x by half"),
    ("oversampled y",),
    ("oversampled z",),
    ("interpolated", "reduced resolution"),
    ("counters from the first line", "counters offset", "centre in user counters", "no centres"),
    ("partial y low", "partial y high"),
    ("partial z low", "partial z high"),
    ("echo early", "echo late"),
    ("elliptical",),
    ("reversed", "reversed with its own centre", "all reversed"),
    ("discarded",),
    ("navigators",),
    ("embedded", "unnamed embedded", "separate", "unnamed separate", "own encoding", "interleaved"),
    ("averages",),
    ("segments",),
    ("slices",),
    ("contrasts",),
    ("phases",),
    ("repetitions",),
    ("sets",),
    ("counter gaps",),
    ("shuffled",),
    ("other group",),
    ("second encoding",),
    ("sloppy header",),
    ("tiny", "huge"),
    ("compressed", "rare filter", "contiguous", "one record a chunk"),
)
WAYS = tuple(way for group in GROUPS for way in group)
ACCELERATED = set(GROUPS[15])
SEPARATE = {"separate", "unnamed separate", "own encoding"}
_THREE_DIMENSIONAL = {"volume", "oversampled z", "partial z low", "partial z high", "elliptical"}


def random_ways(seed):
    rng = np.random.default_rng(seed)
    return {str(rng.choice(group)) for group in GROUPS if rng.random() < 0.12 + 0.07 * len(group)}


def flag(*numbers):
    return sum(1 << (number - 1) for number in numbers)


@dataclass
class Written:
    """Images are (repetition, set, phase, contrast, slice, z, y, x)."""

    clean: np.ndarray
    zero_filled: np.ndarray
    kspace: np.ndarray
    positions: np.ndarray
    noise: np.ndarray | None


class Writer:
    """`records` and `header` may be edited before `save`."""

    def __init__(self, *ways):
        self.ways = ways = set(ways)
        assert ways <= set(WAYS)
        self.rng = np.random.default_rng(0)
        volume = bool(ways & _THREE_DIMENSIONAL)
        self.matrix = np.array((12 if volume else 1, 32, 36))
        self.matrix += ("odd" in ways) * np.array((volume, 1, 1))
        self.padded = self.matrix.copy()
        self.padded += [
            4 * ("oversampled z" in ways),
            8 * ("oversampled y" in ways),
            0,
        ]
        self.padded[2] *= 2 if "oversampled x" in ways else 1
        self.padded[2] += 18 * ("oversampled x by half" in ways)
        self.encoded = self.padded - ("interpolated" in ways) * np.array((0, 6, 8))
        self.counts = tuple(2 + (name == "slice") if f"{name}s" in ways else 1 for name in COUNTERS)
        if "interleaved" in ways:
            self.counts = (2, *self.counts[1:])
        self.scale = 1e-12 if "tiny" in ways else 1e12 if "huge" in ways else 1
        self.lines, self.columns = self._extent()
        self.centre = self.encoded[:2] // 2
        if "counters from the first line" in ways:
            self.centre -= np.argwhere(self.lines).min(axis=0)
        elif ways & {"counters offset", "centre in user counters"}:
            self.centre += (2 * volume, 5)
        self.space = int("second encoding" in ways)
        self.rows, self.repeats = [], []
        self.written = self._acquire()
        self.records = self._records(self.rows)
        self.header = self._header()

    def _extent(self):
        """The lines (z, y) and the columns within which samples are taken."""
        z, y, x = (np.arange(n) - n // 2 for n in self.encoded)
        z, lines, columns = z[:, None], np.ones(self.encoded[:2], bool), np.ones(len(x), bool)
        for way, kept in (
            ("reduced resolution", (y >= -12) & (y < 12)),
            ("partial y low", y >= -7),
            ("partial y high", y <= 7),
            ("partial z low", z >= -4),
            ("partial z high", z <= 3),
            ("elliptical", (z / len(z)) ** 2 + (y / len(y)) ** 2 <= 0.25),
        ):
            lines &= kept if way in self.ways else True
        columns &= x >= -len(x) // 4 if "echo early" in self.ways else True
        columns &= x <= len(x) // 4 if "echo late" in self.ways else True
        return lines, columns

    def _acquire(self):
        shape = (*self.counts, COILS, *self.encoded)
        kspace, taken = np.zeros(shape, complex), np.zeros(shape, complex)
        # Slices are counted in the order of acquisition, which is interleaved.
        slice_counters = [0, 2, 1][: self.counts[4]]
        positions = np.array([10, -20, 30]) + np.arange(self.counts[4])[:, None] * 4 * DIRECTIONS[2]
        for number, index in enumerate(np.ndindex(self.counts)):
            images = coil_images(self.matrix, COILS, number, self.padded)
            kspace[index] = cropped(dft(images), self.encoded) * self.scale * (1 + number / 10)
            values = (*index[:4], slice_counters[index[4]])
            if "counter gaps" in self.ways:
                values = tuple(2 + 3 * value for value in values)
            common = dict(zip(COUNTERS, values, strict=True)) | {"position": positions[index[4]]}
            lines = self._image_lines(kspace[index], index[0], common)
            taken[index] = kspace[index] * lines[..., None] * self.columns
            if self.ways & SEPARATE and not any(index[:4]):
                self._separate_lines(kspace[index], common)
        if "shuffled" in self.ways:
            self.rng.shuffle(self.rows)
        self._other_lines()
        clean, zero_filled = (
            cropped(combined(padded(one, self.padded)), self.matrix) for one in (kspace, taken)
        )
        return Written(clean, zero_filled, kspace, positions, self._noise())

    def _image_lines(self, kspace, repetition, common):
        taken = np.zeros_like(self.lines)
        for z, y in np.argwhere(self.lines):
            offset, flags = y - self.encoded[1] // 2, 0
            regular = (offset + repetition * ("interleaved" in self.ways)) % 2 == 0
            if self.ways & {"embedded", "unnamed embedded"} and -6 <= offset < 6:
                flags = flag(21 if regular else 20)
            elif self.ways & ACCELERATED and not regular:
                continue
            taken[z, y] = True
            line = kspace[:, z, y, self.columns]
            # Averages differ, in such a way that only their mean is right.
            weights = [(0.5, 1.5), (1.4, 1, 0.6), (1,)][y % 3] if "averages" in self.ways else (1,)
            self.repeats.append(len(weights))
            step = np.array((z, y)) - self.encoded[:2] // 2 + self.centre
            echo = self.encoded[2] // 2 - self.columns.argmax()
            for average, weight in enumerate(weights):
                self._add(line * weight, echo, step, flags, average=average, **common)
        return taken

    def _separate_lines(self, kspace, common):
        """Twelve short lines with another contrast, counted from 0."""
        block = cropped(kspace, (min(len(kspace[0]), 8), 12, 24)) * 3j
        for z, y in np.ndindex(block.shape[1:3]):
            self._add(block[:, z, y], 12, (z, y), flag(20), **common)
            self.rows[-1]["encoding_space_ref"] += "own encoding" in self.ways

    def _add(self, line, echo, step, flags, **fields):
        backward = "all reversed" in self.ways or (
            bool(self.ways & {"reversed", "reversed with its own centre"}) and step[1] % 4 < 2
        )
        if backward:
            line, flags = line[:, ::-1], flags | flag(22)
            echo = echo if "reversed" in self.ways else line.shape[1] - 1 - echo
        if "discarded" in self.ways:
            line, echo = np.pad(line, ((0, 0), (3, 5)), constant_values=50 * self.scale), echo + 3
            fields |= {"discard_pre": 3, "discard_post": 5}
        fields |= {"kspace_encode_step_2": step[0], "kspace_encode_step_1": step[1]}
        fields |= {"segment": step[1] % 3 * ("segments" in self.ways), "sample_time_us": 5}
        fields |= {"center_sample": echo * ("no centres" not in self.ways), "flags": flags}
        if "centre in user counters" in self.ways:
            fields["user"] = (0, 0, 0, 0, 0, self.centre[1], self.centre[0], 0)
        fields |= dict(zip(("read_dir", "phase_dir", "slice_dir"), DIRECTIONS, strict=True))
        self.rows.append(fields | {"data": line, "encoding_space_ref": self.space})

    def _other_lines(self):
        def junk(length, **fields):
            data = self.rng.normal(0, 30 * self.scale, (COILS, length))
            row = {"data": data, "kspace_encode_step_1": self.centre[1], **fields}
            self.rows.insert(self.rng.integers(len(self.rows)), row)

        if "navigators" in self.ways:
            for number in (23, 24, 26, 27, 28, 29, 30, 31):
                junk(20 + number, flags=flag(number), encoding_space_ref=self.space, slice=7)
        if "second encoding" in self.ways:
            for line in range(4):
                junk(16, kspace_encode_step_1=line)

    def _noise(self):
        """Returns the covariance that a sample of the image has."""
        self.noise_rows = []
        if not self.ways & {"noise", "noise in an earlier measurement"}:
            return None
        white = self.rng.normal(0, np.sqrt(0.5), (16, COILS, 500, 2)) @ (1, 1j)
        factor = NOISE_FACTOR * 1e-3 * self.scale
        self.noise_rows = [
            {"data": factor @ one, "flags": flag(19), "sample_time_us": 20} for one in white
        ]
        if "noise" in self.ways:
            self.rows[:0] = self.noise_rows
        bandwidth = 0.793 if "sloppy header" in self.ways else 0.9
        return factor @ factor.conj().T * (20 / 5) / bandwidth * np.mean(1 / np.array(self.repeats))

    def _records(self, rows):
        records = np.zeros(len(rows), acquisition_dtype)
        head, counters = records["head"], records["head"]["idx"]
        for place, row in enumerate(rows):
            data = np.ascontiguousarray(row["data"], np.complex64)
            records["data"][place] = data.view(np.float32).ravel()
            records["traj"][place] = np.zeros(0, np.float32)
            head["active_channels"][place], head["number_of_samples"][place] = data.shape
        for name in {name for row in rows for name in row} - {"data"}:
            column = (counters if name in counters.dtype.names else head)[name]
            places = [place for place, row in enumerate(rows) if name in row]
            column[places] = [rows[place][name] for place in places]
        return records

    def _header(self):
        stated = not self.ways & {"no centres", "centre in user counters"}
        modes = self.ways & {"embedded", "separate", "interleaved"}
        modes |= {"external"} if "own encoding" in self.ways else set()
        view = self.padded * PIXEL
        encodings = [encoding_xml((1, 4, 16), view, (1, 4, 16), view, (0, 2))] * self.space
        wanted = (self.matrix, self.matrix * PIXEL)
        encodings.append(encoding_xml(self.encoded, view, *wanted, self.centre * stated, *modes))
        if "own encoding" in self.ways:
            small = (min(self.encoded[0], 8), 12, 24)
            encodings.append(encoding_xml(small, view, small, view, (small[0] // 2, 6)))
        vendor = "<systemVendor>SIEMENS</systemVendor>" * ("centre in user counters" in self.ways)
        if "sloppy header" in self.ways:
            body = "".join(encodings).replace(">cartesian<", "> Cartesian <")
            body += f"<acquisitionSystemInformation>{vendor}</acquisitionSystemInformation>"
            return f"\n<ismrmrdHeader><unknown>R&D</unknown>{body}</ismrmrdHeader>"
        return (
            '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            f"<acquisitionSystemInformation>{vendor}<relativeReceiverNoiseBandwidth>0.9"
            "</relativeReceiverNoiseBandwidth></acquisitionSystemInformation>"
            "<experimentalConditions><H1resonanceFrequency_Hz>63870000</H1resonanceFrequency_Hz>"
            f"</experimentalConditions>{''.join(encodings)}</ismrmrdHeader>"
        )

    def save(self, path, group=None):
        """Adds to the file, if it is there."""
        group = group or ("exam/scan 7" if "other group" in self.ways else "dataset")
        storage = {"chunks": (1 if "one record a chunk" in self.ways else 50,), "maxshape": (None,)}
        storage |= {"compression": "gzip"} if "compressed" in self.ways else {}
        storage |= {"compression": "lzf"} if "rare filter" in self.ways else {}
        groups = {group: self.records}
        if "noise in an earlier measurement" in self.ways:
            groups = {f"{group}_1": self._records(self.noise_rows), f"{group}_2": self.records}
        with h5py.File(path, "a") as file:
            for name, records in groups.items():
                options = {} if "contiguous" in self.ways else storage
                file.create_dataset(f"{name}/data", data=records, **options)
                text = h5py.string_dtype("ascii")
                header = self.header if isinstance(self.header, bytes) else self.header.encode()
                file.create_dataset(f"{name}/xml", data=[header], dtype=text)
        return path

    def save_stream(self, path, before=()):
        """Through the ismrmrd package's own serializer, after any other messages."""
        measurements = [self.records]
        if "noise in an earlier measurement" in self.ways:
            measurements.insert(0, self._records(self.noise_rows))
        header = self.header if isinstance(self.header, bytes) else self.header.encode()
        with path.open("wb") as file, ismrmrd.ProtocolSerializer(file) as stream:
            for message in before:
                stream.serialize(message)
            for records in measurements:
                file.write(struct.pack("<HI", 3, len(header)) + header)
                for head, points, samples in records[["head", "traj", "data"]]:
                    content = head.tobytes() + points.tobytes() + samples.tobytes()
                    stream.serialize(ismrmrd.Acquisition.from_bytes(content))
                    if head["idx"]["kspace_encode_step_1"] == 7:
                        stream.serialize(ismrmrd.Waveform.from_array(np.ones((2, 9), np.uint32)))
        return path


def encoding_xml(encoded, encoded_view, recon, recon_view, centre, mode=None):
    def triple(tag, values):
        inner = "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values[::-1], strict=True))
        return f"<{tag}>{inner}</{tag}>"

    def space(tag, matrix, view):
        return f"<{tag}>{triple('matrixSize', matrix)}{triple('fieldOfView_mm', view)}</{tag}>"

    limits = "".join(
        f"<kspace_encoding_step_{step}><center>{value}</center></kspace_encoding_step_{step}>"
        for step, value in zip("21", centre, strict=True)
    )
    parallel = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    return (
        f"<encoding>{space('encodedSpace', encoded, encoded_view)}"
        f"{space('reconSpace', recon, recon_view)}<encodingLimits>{limits}</encodingLimits>"
        f"<trajectory>cartesian</trajectory>{parallel if mode else ''}</encoding>"
    )
