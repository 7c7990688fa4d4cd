"""What a batch or watched folder remembers of the series that it has made, for all its workers.

Lines are only ever added, each with a kind, the digest of a key, and JSON. The last line of a key
holds. No line has a name or an ID.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cspf.formats.write.identifiers import Person, digest
from cspf.pipeline.folder import append_lines
from cspf.pipeline.lock import lock_folder

REGISTER = ".cspf-register"


class Register:
    """Without a file it remembers nothing, as for a single scan."""

    def __init__(self, path: Path | None) -> None:
        self._path = path

    @contextmanager
    def entry(self, kind: str, key: str) -> Iterator[dict[str, Any]]:
        """Give an entry to read and change, while no other process can."""
        if (path := self._path) is None:
            yield {}
            return
        name = f"{kind} {digest(key)} "
        with lock_folder(path.parent, f"{path.name}-lock", wait=True):
            entry = _latest(path.read_bytes() if path.exists() else b"", name.encode())
            before = json.dumps(entry)
            yield entry
            if (after := json.dumps(entry)) != before:
                append_lines(path, [f"{name}{after}\n"])

    def claim_patient_id(self, patient_id: str, person: Person) -> bool:
        """Whether the ID is free or this person's. It is then theirs from now on."""
        words = frozenset(digest(patient_id, word) for word in person.words)
        ours = Person(words, person.born and digest(patient_id, person.born))
        with self.entry("patient", patient_id) as entry:
            holder = Person(frozenset(entry.get("name", ())), entry.get("born", ""))
            if holder.differs_from(ours):
                return False
            entry.update(name=sorted(holder.words | ours.words), born=holder.born or ours.born)
        return True

    def claim_study_uid(self, study_uid: str, patient_id: str) -> bool:
        """Whether the UID is free or this patient's. It is then theirs from now on."""
        with self.entry("study", study_uid) as entry:
            ours = digest(study_uid, patient_id)
            return bool(entry.setdefault("patient", ours) == ours)


def _latest(content: bytes, name: bytes) -> dict[str, Any]:
    """The last whole entry of this name. A kill or a full disk may have cut one short."""
    end = len(content)
    while (end := content.rfind(name, 0, end)) >= 0:
        with suppress(ValueError, TypeError):
            return dict(json.loads(content[end + len(name) :].partition(b"\n")[0]))
    return {}
