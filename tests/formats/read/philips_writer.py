"""Writes a Philips .data file with its .list."""

import numpy as np

COLUMNS = (
    "mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr size offset"
)


def vectors(kspace, keep=lambda kz, ky: True, **counters):
    """The vectors of (coil, z, y, x), whose centre is at n // 2. The channels are 3, 5, 7, ..."""
    _, nz, ny, _ = kspace.shape
    return [
        ("STD", {"kz": z - nz // 2, "ky": y - ny // 2, "chan": 3 + 2 * coil, **counters}, line)
        for z, y in np.ndindex(nz, ny)
        if keep(z - nz // 2, y - ny // 2)
        for coil, line in enumerate(kspace[:, z, y])
    ]


def values(image, encoded=None, echo=0, loca=0):
    """The named values of an image (z, y, x) that is the middle of the `encoded` matrix."""
    encoded, volume = encoded or image, image[0] > 1
    named = {
        (0, 0, "number_of_encoding_dimensions"): 2 + volume,
        (echo, 0, "kx_range"): (-(encoded[2] // 2), (encoded[2] - 1) // 2),
    }
    for axis, pixels, length in list(zip("ZYX", image, encoded, strict=True))[not volume :]:
        named[0, 0, f"{axis}-resolution"] = pixels
        named[0, 0, f"{axis}-direction SENSE factor"] = "1.0000"
        named[echo, 0, f"k{axis.lower()}_oversample_factor"] = f"{length / pixels:.4f}"
        named[echo, loca, f"{axis}_range"] = -(pixels // 2), (pixels - 1) // 2
    return named


def write_philips(folder, named, listed, name="raw_001"):
    """Returns the .data file. `listed` has each vector's type, counters and samples."""
    lines = ["# === DATA DESCRIPTION FILE ===", "# Scan name   : RawExp - T2 axial", "#"]
    for (echo, loca, key), value in named.items():
        words = " ".join(map(str, np.atleast_1d(value)))
        lines.append(f".    0 {echo:4} {loca:4}  {key:35}: {words}")
    lines.append(f"# typ {COLUMNS}")
    content = bytearray()
    for kind, counters, samples in listed:
        row = {"sign": 1, **counters, "size": 8 * len(samples), "offset": len(content)}
        lines.append(f"  {kind} " + " ".join(f"{row.get(one, 0):5}" for one in COLUMNS.split()))
        content += np.asarray(samples, "<c8").tobytes()
    lines.append("# === END OF DATA VECTOR INDEX ===\n")
    (folder / f"{name}.list").write_bytes("\r\n".join(lines).encode())
    (folder / f"{name}.data").write_bytes(content)
    return folder / f"{name}.data"
