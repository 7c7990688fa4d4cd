"""Decides where an archive is to file a scan's DICOM series, and records why as findings."""

from dataclasses import dataclass

from cspf.findings import Findings
from cspf.formats.write.dicom_header import series_number
from cspf.formats.write.identifiers import Identifiers, Person, stated
from cspf.mri.header import Filing, Metadata
from cspf.pipeline.context import Context
from cspf.pipeline.editions import Edition, edition_of
from cspf.pipeline.register import Register
from cspf.pipeline.secret import users_secret
from cspf.pipeline.settings import Settings


@dataclass(frozen=True)
class Clerk:
    """Files one scan.

    Attributes:
        metadata: the scan's header, before anything is taken out of it to make it anonymous.
        secret: for an anonymous result.
        joined: whether patient and study are the scanner's own, and so beyond doubt.
        pseudonym: the user's own ID for an anonymous patient.
    """

    metadata: Metadata
    register: Register
    findings: Findings
    secret: bytes = b""
    joined: bool = False
    pseudonym: str | None = None

    @classmethod
    def of(
        cls, metadata: Metadata, settings: Settings, context: Context | None, findings: Findings
    ) -> "Clerk":
        """The clerk for a single scan, or with a context for one of many."""
        register = Register(context.register if context else None)
        if settings.anonymize:
            secret = (context and context.secret) or users_secret()
            return cls(metadata, register, findings, secret, pseudonym=settings.patient_id)
        return cls(metadata, register, findings, joined=bool(context and context.study))

    def edition(self, key: str, redone: Edition | None) -> Edition:
        """Number the series of the input with this key among those of the same scan."""
        fingerprint = self.metadata.fingerprint
        with self.register.entry("scan", next(iter(fingerprint.digests), key)) as entry:
            known = [Edition.from_record(one) for one in entry.get("editions", ())]
            edition = edition_of(Edition(key, key, fingerprint), known, redone)
            entry["editions"] = [one.to_record() for one in dict.fromkeys([*known, edition])]
        if edition.replaces:
            number = series_number(self.metadata, edition.replaces)
            self.findings.note(
                "series-replaces",
                f"The DICOM series replaces series {number}, an earlier one of the same scan. If "
                "that was sent, have it removed from the PACS.",
            )
        elif edition.partial:
            self.findings.warn(
                "partial-copy",
                "This file holds only the start of a scan, and a DICOM series has been made of a "
                "more complete copy. Use that one.",
            )
        return edition

    def filing(self, edition: Edition) -> Filing:
        """The identifiers to write into this edition's files."""
        identifiers = Identifiers(self.metadata, edition.scan, self.secret)
        patient = self.pseudonym or self._patient_id(identifiers)
        study = identifiers.own_study_uid()
        if study and not self.joined and not self.register.claim_study_uid(study, patient):
            study = ""
            self.findings.warn(
                "identifier-shared",
                "Another patient's scan in this folder has the same study UID, so this one was "
                "given a study of its own. Check the identifiers that the scanner exports.",
            )
        study = study or identifiers.made_study_uid(patient)
        frame = identifiers.frame_uid(study)
        return Filing(patient, study, frame, edition.number, edition.replaces)

    def _patient_id(self, identifiers: Identifiers) -> str:
        own, person = identifiers.own_patient_id(), Person.of(self.metadata)
        if own and (self.joined or self.register.claim_patient_id(own, person)):
            return own
        made = identifiers.made_patient_id()
        if own:
            self.findings.warn(
                "identifier-shared",
                "A patient with another name or birth date has the same ID in this folder, so the "
                f"DICOM files have the ID {made}. Find out whose scan it is.",
            )
        elif self.secret:
            self.findings.note(
                "patient-id-made",
                f"The anonymous DICOM files have the made-up patient ID {made}. --patient-id gives "
                "a pseudonym of your own.",
            )
        else:
            fault = "DICOM can't hold the scan's" if stated(self.metadata.patient_id) else ""
            self.findings.note(
                "patient-id-made",
                f"{fault or 'The scan has no'} patient ID, so the DICOM files have the made-up ID "
                f"{made}. --like or --patient-id files them under the real one.",
            )
        return made
