"""Finds what a scan needs from other files: its noise measurement, and the scanner's study."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from cspf.batch.inputs import common_folder
from cspf.batch.outcome import Outcome
from cspf.errors import CspfError
from cspf.formats.read.dicom_studies import Studies
from cspf.pipeline.context import Context, Needs
from cspf.pipeline.failure import explain
from cspf.pipeline.register import REGISTER
from cspf.pipeline.secret import secret_at
from cspf.pipeline.settings import Settings


class Companions:
    """Only workers open raw files, so it learns from their outcomes which input holds which noise.

    Attributes:
        first: the context of a scan's first job, which says what the scan needs, if anything.
    """

    def __init__(self, output: Path, settings: Settings, key: Path | None) -> None:
        self.first = Context(output / REGISTER, _secret_beside(key) if key else b"", may_wait=True)
        self._studies = Studies(Path(settings.like)) if settings.like else None
        self._holders: defaultdict[str, set[Path]] = defaultdict(set)
        self._held: dict[Path, tuple[str, ...]] = {}

    def learn(self, source: Path, outcome: Outcome | None) -> None:
        """Note the noise that an input holds now. None is for one that is gone."""
        for key in self._held.pop(source, ()):
            self._holders[key].discard(source)
        if outcome and outcome.holds_noise:
            self._held[source] = outcome.holds_noise
            for key in outcome.holds_noise:
                self._holders[key].add(source)

    def read_studies(self, alive: Callable[[], None] = lambda: None) -> None:
        """Look at the DICOM files of --like again."""
        if self._studies:
            self._studies.refresh(alive)

    def context(self, source: Path, needs: Needs) -> Context:
        """All that there is for a scan now. Of several noise files, it gets the nearest."""

        def nearness(other: Path) -> int:
            return len((common_folder([source.parent, other.parent]) or Path()).parts)

        noise = max(sorted(self._holders.get(needs.noise or "", ())), key=nearness, default=None)
        study = self._studies.match(needs.study) if self._studies and needs.study else None
        return replace(self.first, noise=noise, study=study, may_wait=False)


def _secret_beside(key: Path) -> bytes:
    """It lies with the key, since it must not be handed on with the results either."""
    try:
        return secret_at(key.with_name(f".cspf-secret-{key.stem}"))
    except (CspfError, OSError) as error:
        raise CspfError(
            f"The key {key} can't be written. {explain(error)} --key chooses another place."
        ) from error
