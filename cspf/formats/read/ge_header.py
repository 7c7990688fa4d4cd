"""The header of a GE P-file, of revisions 14.3 to 31.

It begins with the raw data record, whose fields have GE's names here. That record says where the
other sections are: the table of slices, and the exam, the series and the image.
"""

import math
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged
from cspf.formats.read.files import SharedFile, unpack
from cspf.formats.read.mrd_header import iso_date
from cspf.mri.header import Metadata
from cspf.raw import limits

_RECORD_BYTES = 4096
# A revision may have a few thousandths more, as 26.002 has.
_REVISIONS = (14.3, 15, 16, 20, 21, 23, 24, 25, 26, 27, 28, 29.1, 30, 30.1, 31)

# Name: type, offset up to revision 25, offset from revision 26.
_RECORD = {
    "off_data": ("i", 1468, 4),
    "off_data_acq_tab": ("i", 1480, 16),
    "off_nex_tab": ("i", 1484, 20),
    "off_exam": ("i", 1496, 32),
    "off_series": ("i", 1500, 36),
    "off_image": ("i", 1504, 40),
    "dacq_ctrl": ("H", 48, 124),
    "recon_ctrl": ("H", 50, 126),
    "data_collect_type": ("H", 56, 132),
    "data_format": ("H", 58, 134),
    "npasses": ("H", 64, 140),
    "nslices": ("H", 68, 144),
    "nechoes": ("H", 70, 146),
    "nframes": ("H", 74, 150),
    "hnover": ("H", 78, 154),
    "frame_size": ("H", 80, 156),
    "point_size": ("H", 82, 158),
    "da_xres": ("H", 102, 178),
    "da_yres": ("H", 104, 180),
    "start_rcv": ("H", 200, 264),
    "stop_rcv": ("H", 202, 266),
    "ps_mps_freq": ("I", 424, 488),
    "data_collect_type1": ("I", 860, 796),
    "freq_scale": ("f", 864, 800),
    "phase_scale": ("f", 868, 804),
    "vrgf": ("i", 944, 880),
    "te": ("i", 1212, 1148),
    "te2": ("i", 1216, 1152),
    "asset": ("i", 1312, 1248),
    "etl": ("H", 1446, 1382),
    "raw_pass_size": ("Q", 1660, 1540),
}

# Name: type, section, offset in that section from revision 20.
_SECTIONS = {
    "magstrength": ("i", "off_exam", 572),
    "patweight": ("i", "off_exam", 576),
    "ex_datetime": ("i", "off_exam", 580),
    "ex_no": ("H", "off_exam", 696),
    "patsex": ("h", "off_exam", 720),
    "refphy": ("65s", "off_exam", 1057),
    "ex_desc": ("65s", "off_exam", 1252),
    "ex_sysid": ("9s", "off_exam", 1320),
    "hospname": ("33s", "off_exam", 1351),
    "study_uid": ("32s", "off_exam", 1428),
    "patname": ("65s", "off_exam", 1524),
    "patid": ("65s", "off_exam", 1589),
    "reqnum": ("17s", "off_exam", 1654),
    "dateofbirth": ("9s", "off_exam", 1671),
    "se_datetime": ("i", "off_series", 632),
    "position": ("i", "off_series", 640),
    "entry": ("i", "off_series", 644),
    "se_no": ("i", "off_series", 736),
    "se_desc": ("65s", "off_series", 982),
    "prtcl": ("25s", "off_series", 1068),
    "dfov": ("f", "off_image", 304),
    "slthick": ("f", "off_image", 316),
    "dim_X": ("f", "off_image", 680),
    "tr": ("i", "off_image", 1056),
    "ti": ("i", "off_image", 1060),
    "mr_flip": ("h", "off_image", 1412),
    "psdname": ("33s", "off_image", 1632),
}

# Before revision 20 the sections are laid out otherwise. These count from the field of view.
_EARLY_IMAGE = {"dfov": 0, "slthick": 12, "dim_X": 376, "tr": 648, "ti": 652, "psdname": 1208}


class Header:
    """The fields of a P-file by GE's names. One that the revision doesn't have is 0 or empty."""

    def __init__(self, file: SharedFile) -> None:
        record = file.read(0, _RECORD_BYTES)
        self.revision = revision = round(unpack("<f", record)[0], 3)
        if not any(0 <= revision - known < 0.0095 for known in _REVISIONS):
            raise _unknown_revision(record)
        self._fields: dict[str, Any] = {
            name: unpack("<" + kind, record, offsets[revision >= 26])[0]
            for name, (kind, *offsets) in _RECORD.items()
        }
        if revision < 20:
            self._fields["raw_pass_size"] = unpack("<I", record, 116)[0]
        if revision >= 28.002:
            self._fields["nslices"] = unpack("<I", record, 3200)[0] or self["nslices"]
        if self["off_data"] < 1508:
            raise damaged("its samples begin inside its header")
        limits.check("bytes of header", self["off_data"], limits.HEADER_BYTES)
        self._content = file.read(0, self["off_data"])
        self._echo_seconds = unpack("<64f", record, 1832) if revision >= 26 else ()
        for name in _SECTIONS:
            kind, offset = self._place(name)
            inside = _RECORD_BYTES <= offset <= len(self._content) - 65
            self._fields[name] = unpack("<" + kind, self._content, offset)[0] if inside else 0

    def _place(self, name: str) -> tuple[str, int]:
        """The type and the offset of a section's field. The offset is 0 if there is none."""
        kind, section, offset = _SECTIONS[name]
        if self.revision < 20:
            start = 143972 if self.revision >= 16 else 143924
            return kind, start + _EARLY_IMAGE[name] if name in _EARLY_IMAGE else 0
        if name == "se_no" and self.revision < 26:
            kind, offset = "h", 842
        # The scanner's name was 8 bytes shorter.
        shorter = self.revision < 20.007 or int(self.revision) == 21
        if shorter and section == "off_exam" and offset > 1320:
            offset -= 8
        return kind, self[section] + offset if self[section] >= _RECORD_BYTES else 0

    def __getitem__(self, name: str) -> int:
        return int(self._fields[name])

    def positive(self, name: str) -> float:
        """A field's value if it is a positive number, or else 0."""
        value = float(self._fields[name])
        return value if 0 < value < math.inf else 0

    def text(self, name: str) -> str:
        """A field of characters."""
        return bytes(self._fields[name]).partition(b"\0")[0].decode("latin-1").strip()

    def slice_table(self) -> NDArray[Any] | None:
        """For each slice in the prescribed order: its "pass" from 0, its "place" in that pass from
        1, and three of its "corners". None if the header has no such table.
        """
        start, count = self["off_data_acq_tab"], self["nslices"]
        # An entry has grown with the revisions, but the table fills its section.
        span = self["off_nex_tab"] - start
        sizes = (span // most for most in (2048, 1024, 512) if span % most == 0)
        size = next((one for one in sizes if 40 <= one <= 128), 72 if self.revision >= 26 else 0)
        if not size or not _RECORD_BYTES <= start <= len(self._content) - count * size:
            return None
        fields = {"names": ["pass", "place", "corners"], "formats": ["<i2", "<i2", ("<i4", 9)]}
        layout: Any = {**fields, "itemsize": size}
        return np.frombuffer(self._content, np.dtype(layout), count, start)

    def metadata(self) -> Metadata:
        """The patient, the scanner and the sequence."""
        text, positive = self.text, self.positive
        entry = {1: "HF", 2: "FF"}.get(self["entry"])
        lying = {1: "S", 2: "P", 4: "DL", 8: "DR"}.get(self["position"])
        study_date, study_time = _date_and_time(self["ex_datetime"])
        series_date, series_time = _date_and_time(self["se_datetime"])
        return Metadata(
            patient_name=text("patname"),
            patient_id=text("patid"),
            patient_birth_date=iso_date(text("dateofbirth")),
            patient_sex={1: "M", 2: "F"}.get(self["patsex"], ""),
            patient_weight_kg=positive("patweight") / 1000 or None,
            patient_position=entry + lying if entry and lying else "",
            study_date=study_date,
            study_time=study_time,
            study_id=str(self["ex_no"] or ""),
            study_uid=_unpacked_uid(bytes(self._fields["study_uid"])),
            study_description=text("ex_desc"),
            accession_number=text("reqnum"),
            referring_physician=text("refphy"),
            series_date=series_date,
            series_time=series_time,
            series_number=int(positive("se_no")) or None,
            series_description=text("se_desc"),
            protocol_name=text("prtcl"),
            institution=text("hospname"),
            station_name=text("ex_sysid"),
            vendor="GE",
            field_strength_t=positive("magstrength") / 1e4 or None,
            resonance_frequency_hz=positive("ps_mps_freq") / 10 or None,
            sequence_type=text("psdname"),
            repetition_times_ms=_stated(positive("tr") / 1000),
            echo_times_ms=self._echo_times(),
            inversion_times_ms=_stated(positive("ti") / 1000),
            flip_angles_deg=_stated(positive("mr_flip")),
        )

    def _echo_times(self) -> tuple[float, ...]:
        """In ms, for every echo or for none."""
        count = self["nechoes"]
        listed = _stated(*(round(1000 * one, 3) for one in self._echo_seconds[:count]))
        first_two = _stated(*(self["te"] / 1000, self["te2"] / 1000)[:count])
        return next((one for one in (listed, first_two) if len(one) == count), ())


def _unknown_revision(record: bytes) -> CspfError:
    (little,), (big,) = unpack("<f", record), unpack(">f", record)
    revision = big if 5 <= big < 11 and not 5 <= little < 100 else little
    return CspfError(
        f"it is a GE P-file of revision {revision:.5g}, and cspf knows the revisions from 14.3 to "
        "31. If it is a 2D Cartesian scan, convert it with ge_to_ismrmrd, built on a release of "
        "GE's Orchestra that knows this revision."
    )


def _stated(*values: float) -> tuple[float, ...]:
    return tuple(value for value in values if 0 < value < math.inf)


def _date_and_time(seconds: int) -> tuple[str, str]:
    """GE counts the seconds since 1970 on the local clock."""
    if seconds <= 0:
        return "", ""
    moment = datetime.fromtimestamp(seconds, UTC)
    return date.isoformat(moment), moment.strftime("%H:%M:%S")


def _unpacked_uid(packed: bytes) -> str:
    """Each half of a byte is a digit plus 1, or 11 for a dot. 0 ends the UID."""
    halves = packed.hex().partition("0")[0]
    uid = halves.translate(str.maketrans("123456789ab", "0123456789."))
    return uid if all(part.isdigit() for part in uid.split(".")) else ""
