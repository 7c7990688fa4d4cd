"""The DICOM attributes that all images of a scan share, within the limits of their value types."""

import math
import re
from datetime import date, datetime, timedelta
from typing import Any

from cspf.formats.write.fields import (
    LONG_STRING,
    SHORT_STRING,
    parse_date,
    parse_time,
    positive,
    string,
)
from cspf.formats.write.identifiers import ISSUER, Identifiers, new_uid
from cspf.mri.header import Filing, Metadata
from cspf.version import __version__

PATIENT_POSITIONS = {f"{end}F{side}" for end in "HF" for side in ("P", "S", "DR", "DL")}
SINGLE_BYTE_SETS = {
    "ISO_IR 100": "latin_1",
    "ISO_IR 101": "iso8859_2",
    "ISO_IR 126": "iso8859_7",
    "ISO_IR 127": "iso8859_6",
    "ISO_IR 138": "iso8859_8",
    "ISO_IR 144": "iso8859_5",
}
# Series numbers lie clear of the scanner's own in the same study, and of each other.
MAGNITUDE_SERIES, PHASE_SERIES, _LATER_EDITION = 1000, 2000, 100_000


def filing_of(metadata: Metadata) -> Filing:
    """Where the run has filed the scan, or else where its header alone would put it."""
    if metadata.filing:
        return metadata.filing
    identifiers = Identifiers(metadata, scan=new_uid())
    patient = identifiers.own_patient_id() or identifiers.made_patient_id()
    study = identifiers.own_study_uid() or identifiers.made_study_uid(patient)
    return Filing(patient, study, identifiers.frame_uid(study))


def series_number(metadata: Metadata, edition: int, first: int = MAGNITUDE_SERIES) -> int:
    """The scanner's number plus `first`, and plus 100,000 for each earlier edition."""
    own = min(max(metadata.series_number or 0, 0), 999_999)
    return first + own + _LATER_EDITION * (edition - 1)


def shared_attributes(metadata: Metadata) -> dict[str, Any]:
    """By keyword. Those that DICOM requires are there even when they are empty."""
    filing = filing_of(metadata)
    made = filing.patient_id != metadata.patient_id.strip()
    frequency = positive(metadata.resonance_frequency_hz)
    required = {
        "Modality": "MR",
        "PatientName": person_name(metadata.patient_name),
        "PatientID": filing.patient_id,
        "PatientBirthDate": _date(metadata.patient_birth_date),
        "PatientSex": metadata.patient_sex if metadata.patient_sex in ("M", "F", "O") else "",
        "StudyInstanceUID": filing.study_uid,
        "StudyDate": _date(metadata.study_date),
        "StudyTime": _time(metadata.study_time),
        "StudyID": string(metadata.study_id, SHORT_STRING),
        "AccessionNumber": _accession(metadata),
        "ReferringPhysicianName": person_name(metadata.referring_physician),
        "Manufacturer": string(metadata.vendor),
        "SoftwareVersions": f"cspf {__version__}",
        # An empty one says that the side is unknown, whether or not the body part is paired.
        "ImageLaterality": "",
    }
    optional = {
        "IssuerOfPatientID": ISSUER if made else string(metadata.patient_id_issuer),
        "PatientWeight": decimal(positive(metadata.patient_weight_kg)),
        "StudyDescription": string(metadata.study_description),
        "SeriesDate": _date(metadata.series_date),
        "SeriesTime": _time(metadata.series_time),
        "ProtocolName": string(metadata.protocol_name),
        "BodyPartExamined": re.sub("[^A-Z0-9_]", "", metadata.body_part.upper())[:SHORT_STRING],
        "InstitutionName": string(metadata.institution),
        "StationName": string(metadata.station_name, SHORT_STRING),
        "ManufacturerModelName": string(metadata.scanner_model),
        "MagneticFieldStrength": decimal(positive(metadata.field_strength_t)),
        "ImagingFrequency": decimal(frequency and frequency / 1e6),
    }
    return required | {keyword: value for keyword, value in optional.items() if value}


def character_set(attributes: dict[str, Any]) -> str:
    """UTF-8, unless a name is then too long for software that counts bytes, and another fits."""
    names = attributes["PatientName"], attributes["ReferringPhysicianName"]
    if any(len(name.encode()) > LONG_STRING for name in names):
        text = "".join(value for value in attributes.values() if isinstance(value, str))
        for term, codec in SINGLE_BYTE_SETS.items():
            if len(text.encode(codec, errors="ignore")) == len(text):
                return term
    return "ISO_IR 192"


def altered_identifiers(metadata: Metadata) -> list[str]:
    """The fields that an archive files a series by, and that don't fit as they are."""
    name, accession = metadata.patient_name, metadata.accession_number
    pairs = {
        "patient's name": (name.strip().rstrip("^="), person_name(name).rstrip("^=")),
        "patient ID": (metadata.patient_id.strip(), string(metadata.patient_id)),
        "accession number": (accession.strip(), string(accession, SHORT_STRING)),
    }
    return [field for field, (given, written) in pairs.items() if given != written]


def person_name(text: str) -> str:
    """At most three spellings, parted by '=', of at most five parts, parted by '^'."""
    spellings = []
    for spelling in text.split("=")[:3]:
        # A name within the standard's 64 characters stays whole, however many bytes it takes.
        most = LONG_STRING * (4 if len(spelling) <= LONG_STRING else 1)
        parts = string(spelling, most).split("^")
        spellings.append("^".join(parts[:4] + ([" ".join(parts[4:])] if parts[4:] else [])))
    return "=".join(spellings)


def decimal(value: float | None) -> str:
    """Within the 16 characters of a decimal string."""
    return "" if value is None else f"{value + 0.0:.9g}"


def _accession(metadata: Metadata) -> str:
    """Empty if it doesn't fit, since a shortened number may be another patient's."""
    given = metadata.accession_number.strip()
    return given if given == string(given, SHORT_STRING) else ""


def _date(text: str) -> str:
    date = parse_date(text)
    return "" if date is None else f"{date:%Y%m%d}"


def acquisition_time(metadata: Metadata, offset_ms: float) -> dict[str, str]:
    """An image's time of day, from the series' or else the scanner's clock. Empty for NaN."""
    if metadata.times is None or math.isnan(offset_ms):
        return {}
    day, series = date(2000, 1, 2), parse_time(metadata.series_time)
    start = datetime.combine(day, series or datetime.min.time())
    later = timedelta(milliseconds=offset_ms + (0 if series else metadata.times.start_ms))
    return {"AcquisitionTime": f"{start + later:%H%M%S.%f}"}


def _time(text: str) -> str:
    time = parse_time(text)
    return "" if time is None else f"{time:%H%M%S.%f}".removesuffix(".000000")
