"""A worker's part of the MRD server: a spooled scan becomes the messages that answer it."""

import struct
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import ismrmrd
import numpy as np

from cspf.batch.job import Job
from cspf.batch.outcome import Outcome
from cspf.findings import LABELS, Finding
from cspf.formats.mrd_stream import Kind, text_message
from cspf.formats.write import with_warnings
from cspf.formats.write.display import white_level
from cspf.formats.write.mrd import mrd_images
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS
from cspf.pipeline.failure import explain
from cspf.pipeline.run import run_in_memory
from cspf.service.spool import spooled_messages, write_ismrmrd

SCAN, NOISE, REPLY = "scan.stream", "noise.stream", "reply.stream"
# What every scanner's image database can hold.
_BRIGHTEST = 4095


def answer(job: Job, _progress: Callable[[float], None], integers: bool = False) -> Outcome:
    """Reconstruct the spools in the job's folder as `recon` would a file, and write the reply."""
    folder = job.source
    try:
        (last,) = deque(spooled_messages(folder / SCAN), maxlen=1)
        spools = [path for path in (folder / NOISE, folder / SCAN) if path.exists()]
        write_ismrmrd(spools, folder / "stream")
        for path in spools:
            path.unlink()
        result = with_warnings(run_in_memory(folder / "stream", job.settings))
        # The groups are those of the file that was just made, and mean nothing to the client.
        findings = tuple(one for one in result.findings if one.code != "dataset-chosen")
        with (folder / REPLY).open("wb") as file:
            file.writelines(map(_finding_message, findings))
            for image in _images(result.images, last.acquisition[0], integers):
                file.write(struct.pack("<H", Kind.IMAGE))
                image.serialize_into(file.write)
    except Exception as error:
        return Outcome("failed", explain(error))
    return Outcome("done", findings=findings)


def _finding_message(finding: Finding) -> bytes:
    """Clients take the first word of a text for its level."""
    if finding.kind == "warning":
        return text_message(f"WARNING {finding}")
    return text_message(f"INFO {LABELS[finding.kind]}: {finding}")


def _images(images: Images, head: Any, integers: bool) -> Iterator[Any]:
    """Those of image.h5, with what a scanner needs to file them beside its own."""
    scale = _BRIGHTEST / (float(images.magnitude.max()) or 1.0) if integers else 1.0
    white = white_level(images.magnitude) * scale
    for image in mrd_images(images):
        meta = ismrmrd.Meta.deserialize(image.attribute_string)
        if integers:
            fields = image.getHead()
            fields.data_type = ismrmrd.DATATYPE_USHORT
            pixels, image = np.rint(image.data * scale), ismrmrd.Image(fields)
            image.data[:] = pixels
        for name, values in zip(COUNTERS, images.metadata.counter_values, strict=False):
            setattr(image, name, int(values[getattr(image, name)]))
        image.measurement_uid = int(head["measurement_uid"])
        image.acquisition_time_stamp = int(head["acquisition_time_stamp"])
        image.patient_table_position = tuple(head["patient_table_position"])
        meta["WindowCenter"], meta["WindowWidth"] = f"{white / 2:.6g}", f"{white:.6g}"
        meta["SequenceDescriptionAdditional"] = meta["SeriesDescription"].partition(":")[0]
        meta["Keep_image_geometry"] = "1"
        if any(image.read_dir):
            meta["ImageRowDir"] = [f"{value:.9f}" for value in image.read_dir]
            meta["ImageColumnDir"] = [f"{value:.9f}" for value in image.phase_dir]
        image.attribute_string = meta.serialize()
        yield image
