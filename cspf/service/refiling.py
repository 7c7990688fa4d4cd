"""Mends, as they are sent, the identifiers by which cspf 0.2.0 could mix up patients.

That release wrote an empty or placeholder patient ID as it was, and gave all files with one
malformed UID the same stand-in. The stored files stay as they are, and so do the UIDs of the series
and its images, by which receipts and archives know what has arrived.
"""

import uuid
from dataclasses import replace
from functools import cache

from pydicom import Dataset

from cspf.formats.read.dicom_studies import metadata_in
from cspf.formats.write.identifiers import ISSUER, PLACEHOLDER_WORDS, Identifiers


def refiled(image: Dataset) -> Dataset:
    """Give an image a patient ID and a study that are its patient's alone, if it lacks them."""
    stored = metadata_in(image)
    shared_study = stored.study_uid in _stand_ins("study")
    shared_frame = stored.frame_of_reference_uid in _stand_ins("frame")
    metadata = replace(
        stored,
        study_uid="" if shared_study else stored.study_uid,
        frame_of_reference_uid="" if shared_frame else stored.frame_of_reference_uid,
    )
    identifiers = Identifiers(metadata, scan=str(image.SeriesInstanceUID))
    if not identifiers.own_patient_id():
        image.PatientID, image.IssuerOfPatientID = identifiers.made_patient_id(), ISSUER
    if shared_study:
        image.StudyInstanceUID = identifiers.made_study_uid(image.PatientID)
    if shared_frame:
        image.FrameOfReferenceUID = identifiers.made_uid("frame", identifiers.scan)
    return image


@cache
def _stand_ins(role: str) -> frozenset[str]:
    """What 0.2.0 made of the malformed UIDs that are likely to recur. A digest can't be undone."""
    words = [form(word) for word in PLACEHOLDER_WORDS for form in (str, str.upper, str.capitalize)]
    runs = [text * count for text in ("0", "x", "X") for count in range(1, 65)]
    zeros = [".".join("0" * count) for count in range(2, 33)]
    texts = [*words, *runs, *zeros, *map(str, range(1000))]
    return frozenset(f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, role + text).int}" for text in texts)
