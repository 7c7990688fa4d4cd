"""Writes GE P-files. It shares no code and no table of offsets with the reader."""

import struct

import numpy as np

# Name: type, offset up to revision 25, offset from revision 26.
FIELDS = {
    "start": ("i", 1468, 4),
    "table": ("i", 1480, 16),
    "after_table": ("i", 1484, 20),
    "exam": ("i", 1496, 32),
    "image": ("i", 1504, 40),
    "logo": ("10s", 34, 110),
    "acquisition_bits": ("H", 48, 124),
    "recon_bits": ("H", 50, 126),
    "collection_bits": ("H", 56, 132),
    "format_bits": ("H", 58, 134),
    "passes": ("H", 64, 140),
    "slices": ("H", 68, 144),
    "echoes": ("H", 70, 146),
    "frames": ("H", 74, 150),
    "overscans": ("H", 78, 154),
    "frame_size": ("H", 80, 156),
    "word": ("H", 82, 158),
    "samples": ("H", 102, 178),
    "views": ("H", 104, 180),
    "first_receiver": ("H", 200, 264),
    "last_receiver": ("H", 202, 266),
    "more_collection_bits": ("I", 860, 796),
    "phase_scale": ("f", 868, 804),
    "ramp_sampling": ("i", 944, 880),
    "te": ("i", 1212, 1148),
    "te2": ("i", 1216, 1152),
    "echo_train": ("H", 1446, 1382),
    "asset": ("i", 1312, 1248),
}
TABLE, EXAM, IMAGE, START = 4096, 40960, 43008, 45056
PEAK = {2: 3e4, 4: 1e9}


def write_pfile(
    path,
    kspace,
    revision=26.002,
    word=2,
    passes=1,
    sequence="2dfast",
    columns=0,
    z=(),
    interleaved=True,
    **changes,
):
    """Store (slice, echo, coil, view, sample), scaled so that its largest magnitude is `PEAK`.

    The slices are dealt out to the passes, and interleaved within each. Unless bit 0 of the
    collection bits is set, every second view is negated. `z` has the slices' positions.
    """
    slices, echoes, coils, views, samples = kspace.shape
    fields = {
        **{"start": START, "table": TABLE, "after_table": EXAM, "exam": EXAM, "image": IMAGE},
        **{"logo": b"GE_MED_NMR", "passes": passes, "slices": slices, "echoes": echoes},
        **{"frames": views, "views": views + 1, "frame_size": samples, "samples": samples},
        **{"word": word, "first_receiver": 2, "last_receiver": coils + 1, "collection_bits": 8},
        **{"phase_scale": 0.75, "te": 4200, "te2": 8400},
        **changes,
    }
    header = bytearray(START)
    struct.pack_into("<f", header, 0, revision)
    for name, value in fields.items():
        kind, *offsets = FIELDS[name]
        struct.pack_into("<" + kind, header, offsets[revision >= 26], value)
    if revision >= 28.002:
        struct.pack_into("<H", header, 144, 0)
        struct.pack_into("<I", header, 3200, slices)
    name = 1516 if revision in (20.006, 21.001) else 1524
    struct.pack_into("65s", header, EXAM + name, "Müller^Anna".encode("latin-1"))
    struct.pack_into("<ffff", header, IMAGE + 304, 240, 180, 0, 5)
    struct.pack_into("<f", header, IMAGE + 680, columns or samples)
    struct.pack_into("33s", header, IMAGE + 1632, sequence.encode())

    kspace = kspace * PEAK[word] / np.abs(kspace).max()
    if not fields["collection_bits"] & 1:
        kspace[..., 1::2, :] *= -1
    stored = np.zeros((passes, coils, -(-slices // passes), echoes, views + 1, samples), complex)
    stored[..., 0, :] = 1234  # The baseline, which would show as a stripe.
    for number in range(passes):
        members = list(range(number, slices, passes))
        for place, one in enumerate(members[::2] + members[1::2] if interleaved else members):
            stored[number, :, place, :, 1:] = kspace[one].swapaxes(0, 1)
            at = z[one] if z else 6 * one
            corners = (-120, 90, at, 120, 90, at, -120, -90, at)
            struct.pack_into("<hh9f", header, TABLE + 72 * one, number, place + 1, *corners)
    path.write_bytes(header + np.rint(stored.view(float)).astype(f"<i{word}").tobytes())
    return path
