"""A worker's part of the MRD server: a spooled scan becomes the messages that answer it."""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, cast

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from cspf.batch.job import Job
from cspf.batch.outcome import Outcome
from cspf.findings import LABELS, Finding
from cspf.formats.mrd_stream import ACQUISITION_HEAD, Kind, text_message
from cspf.formats.write import with_warnings
from cspf.formats.write.display import white_level
from cspf.formats.write.fields import Timing, timings
from cspf.formats.write.mrd import mrd_images
from cspf.mri.header import Moment
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS
from cspf.pipeline.failure import explain
from cspf.pipeline.run import run_in_memory
from cspf.service.client_config import Style
from cspf.service.spool import spooled_messages, write_ismrmrd

SCAN, NOISE, REPLY = "scan.stream", "noise.stream", "reply.stream"
# What every scanner's image database can hold.
_BRIGHTEST = 4095
_DIRECTIONS = {
    "read_dir": "ImageRowDir",
    "phase_dir": "ImageColumnDir",
    "slice_dir": "ImageSliceDir",
}


@dataclass(frozen=True)
class StreamJob(Job):
    """Its source is the folder of a session's spools."""

    style: Style = field(default_factory=Style)


def answer(job: Job, _progress: Callable[[float], None]) -> Outcome:
    """Reconstruct the spools in the job's folder as `recon` would a file, and write the reply."""
    folder = job.source
    try:
        acquisitions = islice(spooled_messages(folder / SCAN), 1, None)
        heads = np.frombuffer(b"".join(one.head for one in acquisitions), ACQUISITION_HEAD)
        spools = [path for path in (folder / NOISE, folder / SCAN) if path.exists()]
        write_ismrmrd(spools, folder / "stream")
        for path in spools:
            path.unlink()
        result = with_warnings(run_in_memory(folder / "stream", job.settings))
        # The groups are those of the file that was just made, and mean nothing to the client.
        findings = tuple(one for one in result.findings if one.code != "dataset-chosen")
        with (folder / REPLY).open("wb") as file:
            file.writelines(map(_finding_message, findings))
            for image in _images(result.images, heads, cast(StreamJob, job).style):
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


def _images(images: Images, heads: NDArray[Any], style: Style) -> Iterator[Any]:
    """The images of image.h5, with what a scanner needs to file them beside its own.

    `heads` are those of the stream's acquisitions, in their order.
    """
    scale = _BRIGHTEST / (float(images.magnitude.max()) or 1.0) if style.integers else 1.0
    window = _window(white_level(images.magnitude) * scale, may_rescale=not style.integers)
    shape, values = images.magnitude.shape, images.metadata.counter_values
    depth, timing = shape[5] if style.per_slice else 1, timings(images)
    moments = {moment.counters: moment for moment in images.metadata.moments}
    for image in mrd_images(images, style.per_slice):
        meta = ismrmrd.Meta.deserialize(image.attribute_string)
        if style.integers:
            fields = image.getHead()
            fields.data_type = ismrmrd.DATATYPE_USHORT
            pixels, image = np.rint(image.data * scale), ismrmrd.Image(fields)
            image.data[:] = pixels
        index = (*(getattr(image, name) for name in COUNTERS[:4]), image.slice // depth)
        counters = tuple(int(one[place]) for one, place in zip(values, index, strict=True))
        for name, value in zip(COUNTERS, counters, strict=True):
            if name != "slice" or depth == 1:
                setattr(image, name, value)
        meta.update(window | _times(timing[int(np.ravel_multi_index(index[:4], shape[:4]))]))
        meta["SequenceDescriptionAdditional"] = meta["SeriesDescription"].partition(":")[0]
        meta["Keep_image_geometry"] = "1"
        _take_from_acquisition(image, meta, _central_head(heads, moments.get(counters)))
        image.attribute_string = meta.serialize()
        yield image


def _central_head(heads: NDArray[Any], moment: Moment | None) -> Any:
    """The head of the acquisition at an image's centre of k-space, with the image's own times.

    An image that was interpolated, as in retrospective gating, has the one nearest in time. An
    image without samples has the last one.
    """
    if moment is None:
        return heads[-1]
    record = moment.record
    if record >= len(heads):
        distances = np.abs(heads["acquisition_time_stamp"].astype(np.int64) - moment.time)
        record = int(np.lexsort((distances, heads["idx"]["slice"] != moment.counters[4]))[0])
    head = heads[record].copy()
    head["physiology_time_stamp"][0] = moment.since_trigger
    return head


def _take_from_acquisition(image: Any, meta: Any, head: Any) -> None:
    """MRD keeps the encoded directions in the head, and those of the pixels in the attributes."""
    image.measurement_uid = int(head["measurement_uid"])
    image.acquisition_time_stamp = int(head["acquisition_time_stamp"])
    image.physiology_time_stamp = tuple(head["physiology_time_stamp"].tolist())
    image.patient_table_position = tuple(head["patient_table_position"])
    if any(image.read_dir):
        for name, attribute in _DIRECTIONS.items():
            meta[attribute] = [f"{value:.9f}" for value in getattr(image, name)]
            if head[name].any():
                setattr(image, name, tuple(head[name].tolist()))


def _window(white: float, may_rescale: bool) -> dict[str, str]:
    """MRD's window is in whole numbers, so very faint or bright data get a slope to fit it."""
    attributes = {}
    if may_rescale and not 100 <= white < 1e9:
        slope = 10.0 ** (3 - math.floor(math.log10(white)))
        white *= slope
        attributes = {"RescaleSlope": f"{slope:g}", "RescaleIntercept": "0"}
    centre = max(round(white / 2), 1)
    return attributes | {"WindowCenter": str(centre), "WindowWidth": str(2 * centre)}


def _times(timing: Timing) -> dict[str, str]:
    times = {"EchoTime": timing.echo_time, "InversionTime": timing.inversion_time}
    return {name: f"{value:.9g}" for name, value in times.items() if value}
