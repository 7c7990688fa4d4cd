"""Copies of what cspf 0.2.0 stored, as if it had run in a test's folder.

release_0_2_0/ was written by that release, and must never be regenerated. Its inputs are in
exports/. single/ is from recon, anonymous/ from a batch, and watched/ from a watch whose PACS took
sent.h5 (first a part of it, then the whole) and one image of half.h5, and then was full.
"""

import shutil
from pathlib import Path

STORED = Path(__file__).with_name("release_0_2_0")
_FOLDER, _PACS = "/data", "PACS@pacs.example.org:104"
ARRIVED = (
    "watched/sent.h5_cspf_earlier1/dicom/image_00001.dcm",
    "watched/sent.h5_cspf/dicom/image_00001.dcm",
    "watched/sent.h5_cspf/dicom/image_00002.dcm",
    "watched/half.h5_cspf/dicom/image_00001.dcm",
)


def restore(folder, pacs=_PACS):
    """Copy it all into a folder, with that folder and this address in its records."""
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    for name in (".cspf-batch.json", ".cspf-sent", "*.csv"):
        for path in folder.rglob(name):
            text = path.read_bytes().decode().replace(f"{_FOLDER}/", f"{folder.as_posix()}/")
            path.write_bytes(text.replace(_PACS, pacs).encode())
    return folder
