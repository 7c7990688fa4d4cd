"""No identifier that cspf makes up is shared by two patients, whatever their headers lack."""

import random
from collections import defaultdict
from dataclasses import replace

import pytest
from pydicom.uid import UID

from cspf.formats.write.dicom_header import shared_attributes
from cspf.formats.write.identifiers import Identifiers, Person
from cspf.mri.header import Metadata
from tests.service.exams import uid

JUNK = ("", "", "0", "000", "xxxxxxxx", "Anonymous", "test", "N/A", " ")
JUNK_UIDS = (*JUNK, "1", "1.2.3", "1.2.3.4.5.6.7.8.9.10", "0.0.0.0.0.0.0.0.0.0.0.0", "uid")


def header_of(patient, rng):
    """Each field is the patient's own, or one that others have too."""

    def either(own, *common):
        return own if rng.random() < 0.25 else rng.choice(common)

    return Metadata(
        patient_name=either(f"Family{patient}^Given", *JUNK),
        patient_id=either(rng.choice([f"P{patient}", f"{'9' * 64}{patient}"]), *JUNK),
        patient_birth_date=either(f"{1000 + patient}-01-02", "", "1900-01-01"),
        study_uid=either(rng.choice([uid(patient), uid(f"0{patient}")]), *JUNK_UIDS),
        frame_of_reference_uid=either(uid(f"{patient}.1"), *JUNK_UIDS),
        accession_number=either(f"A{patient}", *JUNK, "12345", "1234567"),
        study_date=rng.choice(["", "1900-01-01", "2025-03-04"]),
        study_time=rng.choice(["", "00:00:00", "12:00:00"]),
        exam_id=either(f"45385 6.0.{patient}", ""),
        measurement_id=either(f"45385_{patient + 1}_{patient + 1}_7", "", "45385_0_0_7", "7"),
    )


def made_up(metadata, scan, secret=b""):
    identifiers = Identifiers(metadata, scan, secret)
    patient = identifiers.own_patient_id() or identifiers.made_patient_id()
    study = identifiers.own_study_uid() or identifiers.made_study_uid(patient)
    written = {"patient": patient, "study": study, "frame": identifiers.frame_uid(study)}
    return {kind: one for kind, one in written.items() if one not in vars(metadata).values()}


@pytest.mark.parametrize("secret", [b"", b"secret"])
def test_no_two_patients_share_anything_made_up(secret):
    rng, owners = random.Random(0), defaultdict(set)
    for patient in range(4000):
        for kind, value in made_up(header_of(patient, rng), f"scan {patient}", secret).items():
            owners[value].add(patient)
            assert value.startswith("CSPF-") if kind == "patient" else UID(value).is_valid
    assert len(owners) > 8000
    assert [patients for patients in owners.values() if len(patients) > 1] == []


@pytest.mark.parametrize("secret", [b"", b"secret"])
@pytest.mark.parametrize(
    ("exam", "moved"),
    [
        ({"study_uid": uid(1)}, {}),
        ({"accession_number": "MR250304-17"}, {}),
        ({"study_uid": uid("01"), "patient_name": "A^B"}, {"frame_of_reference_uid": uid(9)}),
        ({"frame_of_reference_uid": uid(2), "study_uid": "0"}, {"study_time": "10:11:12"}),
        ({"exam_id": "45385 6.0.7", "patient_id": "xxxx"}, {"frame_of_reference_uid": uid(9)}),
        ({"measurement_id": "1_2_3_4"}, {"measurement_id": "1_2_3_5", "study_date": "2025-01-02"}),
        ({"patient_name": "A^B", "accession_number": "A7"}, {"study_time": "10:11:12"}),
        ({"patient_id": "P1", "study_uid": "0", "study_date": "2025-01-02"}, {}),
    ],
)
def test_the_scans_of_one_exam_get_one_patient_and_one_study(exam, moved, secret):
    first = Metadata(**exam)
    later = replace(first, protocol_name="next", series_number=5, **moved)
    ours, theirs = made_up(first, "first", secret), made_up(later, "later", secret)
    assert ours.keys() - {"frame"}
    assert all(ours[kind] == theirs[kind] for kind in ours.keys() - {"frame"})


def test_one_malformed_uid_does_not_join_a_patients_exams():
    header = Metadata(patient_id="P1", study_uid="0", study_date="2025-01-02")
    next_year = replace(header, study_date="2026-01-02")
    assert made_up(header, "a")["study"] != made_up(next_year, "b")["study"]


def test_anonymous_identifiers_cannot_be_worked_out_from_the_header():
    header = Metadata("A^B", "P1", study_uid=uid(1), frame_of_reference_uid=uid(2))
    ours, theirs = (set(made_up(header, "a", secret).values()) for secret in (b"ours", b"theirs"))
    assert len(ours) == len(theirs) == 3 and not ours & theirs


def test_identifiers_that_dicom_would_cut_to_the_same_text_stay_apart():
    first, second = (
        shared_attributes(Metadata(patient_id="7" * 64 + n, accession_number="8" * 16 + n))
        for n in "12"
    )
    assert first["PatientID"] != second["PatientID"]
    assert first["AccessionNumber"] == second["AccessionNumber"] == ""


@pytest.mark.parametrize(
    ("name", "born", "differs"),
    [
        ("MULLER^ZOE^^", "", False),
        ("Zoë Marie Müller", "1961-07-23", False),
        ("xxxxxx", "", False),
        ("Müller^Lea", "1961-07-23", True),
        ("Müller^Zoë", "1991-07-23", True),
    ],
)
def test_which_names_are_another_persons(name, born, differs):
    ours = Person.of(Metadata("Müller^Zoë", patient_birth_date="1961-07-23"))
    assert ours.differs_from(Person.of(Metadata(name, patient_birth_date=born))) == differs
