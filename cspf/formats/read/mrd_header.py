"""The XML header of ISMRMRD and fastMRI files, read leniently: any element may be missing."""

import math
import re
from dataclasses import dataclass
from datetime import date, time
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from cspf.errors import CspfError, damaged
from cspf.mri.header import Metadata, Vector
from cspf.raw import limits
from cspf.raw.measurement import DEFAULT_NOISE_BANDWIDTH, Encoding, Ramps, Space, StatedMultiband

_CALIBRATION_MODES = {
    "embedded": "embedded",
    "interleaved": "interleaved",
    "separate": "separate",
    "external": "separate",
}


@dataclass(frozen=True)
class Header:
    """What cspf uses of an XML header.

    Attributes:
        identifier: the measurement's.
        depends_on: the identifiers of the adjustments that went before this measurement.
        parameters: the user parameters, by name.
        table_position: relativeTablePosition, in mm.
    """

    encodings: tuple[Encoding, ...]
    metadata: Metadata
    noise_bandwidth: float
    identifier: str
    depends_on: tuple[str, ...]
    parameters: dict[str, str]
    table_position: Vector

    @property
    def vendor(self) -> str:
        """ "siemens", "ge", "philips", or "" for any other."""
        found = re.match(
            r"siemens|philips|ge\b|gems|gehc|general electric", self.metadata.vendor.lower()
        )
        return "" if not found else "ge" if found[0].startswith("ge") else found[0]


def parse_header(text: bytes) -> Header:
    """What cspf uses of a header. XML entities are refused."""
    root = _parse(text)
    limits.check("encodings", len(root.findall("encoding")), limits.ENCODINGS)
    bandwidth = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
    dependencies = root.iterfind("measurementinformation/measurementdependency")
    return Header(
        encodings=tuple(_encoding(element, root) for element in root.iterfind("encoding")),
        metadata=_metadata(root),
        noise_bandwidth=bandwidth if 0.1 <= bandwidth <= 2 else DEFAULT_NOISE_BANDWIDTH,
        identifier=_text(root, "measurementInformation/measurementID"),
        depends_on=tuple(_text(element, "measurementID") for element in dependencies),
        table_position=_table_position(root),
        parameters={
            _text(one, "name"): _text(one, "value") for one in root.iterfind("userparameters/*")
        },
    )


def _parse(text: bytes) -> Element:
    """The tree, with tags in lower case and without namespaces."""
    # Writers declare ASCII or UTF-8 and then store a name in Latin-1, or the other way round.
    try:
        decoded = text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        decoded = text.decode("latin-1")
    decoded = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", decoded).strip()
    decoded = re.sub(r"&(?!#?\w{1,32};)", "&amp;", decoded)
    try:
        root: Element = fromstring(decoded)
    except DefusedXmlException as error:
        raise CspfError(
            "its XML header defines entities, which no scanner writes and cspf doesn't expand."
        ) from error
    except ParseError as error:
        raise damaged(f"its XML header can't be parsed: {error}") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _text(parent: Element, path: str) -> str:
    return parent.findtext(path.lower(), "").strip()


def _finite(text: str | None) -> float:
    """A positive number, or 0 for anything else."""
    try:
        value = float(text or "")
    except ValueError:
        return 0
    return value if 0 < value < math.inf else 0


def _number(parent: Element, path: str) -> float:
    return _finite(_text(parent, path))


def _table_position(root: Element) -> Vector:
    texts = (_text(root, f"measurementInformation/relativeTablePosition/{axis}") for axis in "xyz")
    x, y, z = (_finite(text.lstrip("-")) * (-1) ** text.startswith("-") for text in texts)
    # Some converters store the table's own counter here, in micrometres.
    return (x, y, z) if math.hypot(x, y, z) < 3000 else (0, 0, 0)


def _space(encoding: Element, name: str) -> Space:
    nz, ny, nx = (round(_number(encoding, f"{name}/matrixSize/{axis}")) for axis in "zyx")
    z, y, x = (_number(encoding, f"{name}/fieldOfView_mm/{axis}") for axis in "zyx")
    return Space((nz, ny, nx), (z, y, x))


def _encoding(element: Element, root: Element) -> Encoding:
    z, y, x = (
        round(_number(element, f"encodingLimits/kspace_encoding_step_{step}/center"))
        for step in "210"
    )
    trajectory = _text(element, "trajectory").lower() or "cartesian"
    described = _text(element, "trajectoryDescription/identifier")
    sequence = _text(root, "sequenceParameters/sequence_type")
    if described.endswith("EPI") or sequence.upper() == "EPI":
        trajectory = "epi"
    last = _text(element, "encodingLimits/kspace_encoding_step_1/maximum")
    mode = _text(element, "parallelImaging/calibrationMode").lower()
    return Encoding(
        encoded=_space(element, "encodedSpace"),
        recon=_space(element, "reconSpace"),
        centre=(z, y, x),
        calibration=_CALIBRATION_MODES.get(mode, ""),
        trajectory=trajectory,
        multiband=_multiband(element, root),
        last_step=round(_finite(last)) if last else None,
        diffusion_counter=_text(root, "sequenceParameters/diffusionDimension").lower(),
        ramps=_ramps(element),
    )


def _multiband(encoding: Element, root: Element) -> StatedMultiband:
    """From the schema's element, or from the user parameters that style sheets put in its place."""

    def parameter(pattern: str) -> float:
        named = root.iterfind("userparameters/*")
        values = (
            _number(one, "value")
            for one in named
            if re.fullmatch(pattern, _text(one, "name").lower())
        )
        return max(values, default=0)

    path = "parallelImaging/multiband/"
    factor = max(
        _number(encoding, path + "multiband_factor"), parameter("(multi_?band|sms|mb)_?factor")
    )
    divisor = parameter("(mb_?|sms_?)?(fov_?shift|caipi(_?shift)?|blip)_?(factor)?")
    reference = _text(encoding, path + "calibration_encoding")
    return StatedMultiband(
        factor=max(round(min(factor, limits.IMAGES)), 1),
        shift=1 / divisor if divisor > 1 else 0,
        kz_step=min(_finite(_text(encoding, path + "deltaKz").lstrip("-")), 1e9),
        spacing=min(_finite(_text(encoding, path + "spacing/dZ").lstrip("-")), 1e9),
        reference=int(reference) if re.fullmatch("[0-9]{1,2}", reference) else None,
    )


def _ramps(encoding: Element) -> Ramps | None:
    """The timing in an EPI scan's trajectory description. A delay of 0 centres the samples."""
    values = {
        _text(one, "name"): _number(one, "value")
        for one in encoding.iterfind("trajectorydescription/*")
    }
    names = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples", "dwellTime")
    up, flat, down, delay, samples, dwell = (values.get(name, 0) for name in names)
    duration = samples * dwell
    delay = delay or max(up + flat + down - duration, 0) / 2
    return Ramps(up, flat, down, delay, duration) if up and duration else None


def iso_date(text: str) -> str:
    """YYYY-MM-DD from that or YYYYMMDD; empty for anything else."""
    try:
        return date.fromisoformat(text[:10]).isoformat()
    except ValueError:
        return ""


def _iso_time(text: str) -> str:
    try:
        return time.fromisoformat(text).strftime("%H:%M:%S")
    except ValueError:
        return ""


def _metadata(root: Element) -> Metadata:
    subject, study = "subjectInformation/", "studyInformation/"
    series, system = "measurementInformation/", "acquisitionSystemInformation/"

    def up_to(most: float, path: str) -> float | None:
        """Some writers use the wrong unit, and no value is better than that one."""
        value = _number(root, path)
        return value if 0 < value <= most else None

    def all_of(name: str) -> tuple[float, ...]:
        values = (_finite(one.text) for one in root.iterfind(f"sequenceparameters/{name.lower()}"))
        return tuple(value for value in values if value)

    number = up_to(2**31 - 1, series + "initialSeriesNumber")
    # siemens_to_ismrmrd ends the measurement's ID with the scanner's own number for it.
    if not number and (ending := re.search(r"_(\d{1,9})$", _text(root, series + "measurementID"))):
        number = int(ending[1])
    return Metadata(
        patient_name=_text(root, subject + "patientName"),
        patient_id=_text(root, subject + "patientID"),
        patient_birth_date=iso_date(_text(root, subject + "patientBirthdate")),
        patient_sex=_text(root, subject + "patientGender"),
        patient_weight_kg=up_to(1000, subject + "patientWeight_kg"),
        patient_position=_text(root, series + "patientPosition"),
        study_date=iso_date(_text(root, study + "studyDate")),
        study_time=_iso_time(_text(root, study + "studyTime")),
        study_id=_text(root, study + "studyID"),
        study_uid=_text(root, study + "studyInstanceUID"),
        study_description=_text(root, study + "studyDescription"),
        accession_number=_text(root, study + "accessionNumber"),
        referring_physician=_text(root, study + "referringPhysicianName"),
        body_part=_text(root, study + "bodyPartExamined"),
        series_date=iso_date(_text(root, series + "seriesDate")),
        series_time=_iso_time(_text(root, series + "seriesTime")),
        series_number=round(number) if number else None,
        series_description=_text(root, series + "seriesDescription"),
        protocol_name=_text(root, series + "protocolName"),
        frame_of_reference_uid=_text(root, series + "frameOfReferenceUID"),
        institution=_text(root, system + "institutionName"),
        station_name=_text(root, system + "stationName"),
        vendor=_text(root, system + "systemVendor"),
        scanner_model=_text(root, system + "systemModel"),
        field_strength_t=up_to(50, system + "systemFieldStrength_T"),
        resonance_frequency_hz=up_to(3e9, "experimentalConditions/H1resonanceFrequency_Hz"),
        sequence_type=_text(root, "sequenceParameters/sequence_type"),
        repetition_times_ms=all_of("TR"),
        echo_times_ms=all_of("TE"),
        inversion_times_ms=all_of("TI"),
        flip_angles_deg=all_of("flipAngle_deg"),
        measurement_id=_text(root, series + "measurementID"),
        noise_id=_noise_id(root),
    )


def _noise_id(root: Element) -> str:
    """The ID of the noise measurement that this one depends on, or empty if it names none."""
    for dependency in root.iterfind("measurementinformation/measurementdependency"):
        if _text(dependency, "dependencyType").lower() == "noise":
            named = _text(dependency, "measurementID")
            # Older Siemens conversions give only its number, without the exam's part of the ID.
            exam = _text(root, "measurementInformation/measurementID").rpartition("_")[0]
            return f"{exam}_{named}" if exam and named.isdecimal() else named
    return ""
