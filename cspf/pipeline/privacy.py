"""What --anonymize takes out: header fields, and the names that users give to their files."""

import hashlib
import re
from dataclasses import replace
from pathlib import Path

from cspf.findings import Finding
from cspf.formats.read.table import known_suffixes
from cspf.formats.write import anonymize
from cspf.mri.result import Reconstruction
from cspf.pipeline.settings import Settings

# A shorter field, such as the sex, names nobody, and would match ordinary words.
_SHORTEST_SECRET = 3
# The findings that quote the name of a group or an array, and where they have it.
_QUOTED_NAMES = {"dataset-chosen": r"(?<=').*(?=')", "several-encodings": r"(?<=--dataset ).*(?=:)"}


def public_name(name: str) -> str:
    """Stands for an input's name."""
    suffix = Path(name).suffix.lower()
    return "anonymous" + (suffix if suffix in known_suffixes() else "")


def public_settings(settings: Settings) -> dict[str, str]:
    """Stand-ins for the settings that hold a name."""
    hidden = {}
    if settings.mask_file:
        hidden["mask"] = "anonymous-mask.npy"
    if settings.trajectory_file:
        hidden["trajectory"] = "anonymous-trajectory"
    if settings.sequence:
        hidden["sequence"] = "anonymous-sequence.seq"
    if settings.noise:
        hidden["noise"] = "anonymous-noise"
    if settings.dataset:
        # 16 bits let a batch notice another choice, and are too few to confirm a guessed name.
        digest = hashlib.sha256(ascii(settings.dataset).encode())
        hidden["dataset"] = f"anonymous-{digest.hexdigest()[:4]}"
    return hidden


def anonymize_result(result: Reconstruction, name: str, settings: Settings) -> Reconstruction:
    """The result with a clean header, and with findings that quote nothing private."""
    metadata = anonymize(result.images.metadata)
    kept = vars(metadata)
    private = [value for key, value in vars(result.images.metadata).items() if value != kept[key]]
    private += [name, f"{Path(name).stem}.seq", settings.dataset]
    for path in settings.files.values():
        private += [path, Path(path).name]
    secrets = [text for text in private if isinstance(text, str) and len(text) >= _SHORTEST_SECRET]

    def clean(finding: Finding) -> str:
        message = finding.message
        if finding.code in _QUOTED_NAMES:
            message = re.sub(_QUOTED_NAMES[finding.code], "[hidden]", message)
        for secret in sorted(secrets, key=len, reverse=True):
            message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "[hidden]", message)
        return message

    return replace(
        result,
        images=replace(result.images, metadata=metadata),
        findings=tuple(replace(one, message=clean(one)) for one in result.findings),
    )
