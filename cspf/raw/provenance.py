"""What a measurement's readouts add to its header: which scan it is, and each image's time."""

import hashlib
from dataclasses import replace

import numpy as np

from cspf.mri.header import Fingerprint, Moment
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, columns_of, grouped

# Stored results hold digests of these fields, so the list must not change.
_NAMING_FIELDS = (
    *("patient_id", "patient_name", "patient_birth_date", "patient_sex", "exam_id", "study_uid"),
    *("study_id", "study_date", "study_time", "accession_number", "frame_of_reference_uid"),
    *("measurement_id", "series_number", "series_time", "series_description", "protocol_name"),
)


def with_fingerprint(measurement: Measurement) -> Measurement:
    """Add the fingerprint to the metadata. Call it before any repair, which may reorder rows."""
    rows, metadata = measurement.image_rows, measurement.metadata
    digest = hashlib.sha256(ascii([getattr(metadata, name) for name in _NAMING_FIELDS]).encode())
    digests = []
    for power in range(len(rows).bit_length()):
        row = rows[2**power - 1 : 2**power]
        digest.update(row["time"].astype("<i8").tobytes() + row["position"].astype("<f4").tobytes())
        digest.update(measurement.read(row).astype("<c8").tobytes())
        digests.append(digest.hexdigest()[:16])
    fingerprint = Fingerprint(len(rows), tuple(digests))
    return replace(measurement, metadata=replace(metadata, fingerprint=fingerprint))


def with_moments(measurement: Measurement) -> Measurement:
    """Add to the metadata, for each image, its readout that is nearest to the centre of k-space.

    Where the header states no centre, as for radial scans, it is the middle readout by its counter.
    """
    rows = measurement.image_rows
    if len(rows) == 0:
        return measurement
    stated = np.array(measurement.encoding.centre[:2])
    centre = np.where(stated > 0, stated, np.median(rows["step"], axis=0))
    distances = np.abs(rows["step"] - centre).sum(axis=1)
    moments = []
    for counters, places in grouped(columns_of(rows, *COUNTERS)).items():
        row = rows[places[distances[places].argmin()]]
        stamps = (int(row[name]) for name in ("record", "time", "since_trigger"))
        moments.append(Moment(counters, *stamps))
    return replace(measurement, metadata=replace(measurement.metadata, moments=tuple(moments)))
