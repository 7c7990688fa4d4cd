"""Everything that a batch folder holds or awaits, which its index and summary list."""

import itertools
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cspf.batch.inputs import Found
from cspf.batch.outcome import Delivery, Outcome
from cspf.batch.places import Places
from cspf.batch.status import write_status
from cspf.batch.summary import Row, older_results, write_summary
from cspf.errors import CspfError
from cspf.pipeline.folder import BATCH_RECORD, EARLIER, RECORD, read_record

_LEAST_PAUSE_SECONDS = 1.0
# Writing the summary takes at most this share of the time.
_WRITING_SHARE = 0.03
# The index of a watched folder says when it was written, and so shows that cspf is alive.
_HEARTBEAT_SECONDS = 55
# So long a watched folder still lists the failure of a file that was taken out of its inbox.
_GONE_SECONDS = 7 * 86_400
_REMOVED = Outcome("skipped", "Its result was removed. cspf makes it again at its next start.")


class Catalogue:
    """The outcomes of the present inputs, and the results and failures of earlier runs.

    Attributes:
        outcomes: of the present inputs.
        results: every whole result, by its folder.
        deliveries: what became of sending a result, by its folder.
    """

    def __init__(self, places: Places, watched: bool = False) -> None:
        self.places, self._watched = places, watched
        self.outcomes: dict[Path, Outcome] = {}
        self.results: dict[Path, Outcome] = {}
        self.deliveries: dict[Path, Delivery] = {}
        self._troubles: dict[str, str] = {}
        self._replaced: defaultdict[Path, list[Path]] = defaultdict(list)
        self._failures = {
            source: Outcome("failed", message)
            for source, message in places.failures.items()
            if watched or os.path.lexists(source)
        }
        self._queued: set[Path] = set()
        self._changed, self._written, self._pause = True, 0.0, 0.0
        folders = {places.output / name for name in places.owners}
        for folder in sorted(folders):
            self._load(folder)
        for parent in {folder.parent for folder in folders}:
            for earlier in sorted(parent.glob(f"*{EARLIER}*")):
                folder = parent / earlier.name.rpartition(EARLIER)[0]
                if folder in folders and earlier not in folders:
                    self._load(earlier, folder)

    def record(self, source: Path, outcome: Outcome) -> list[Path]:
        """Note what became of an input. Gives the folders of the results that are new here."""
        if self.outcomes.get(source) == outcome:
            return []
        # A failure is remembered until another try has ended, in case its file goes meanwhile.
        if not outcome.unfinished:
            self._failures.pop(source, None)
            if outcome.status == "failed":
                self._failures[source] = outcome
        self.places.gone.pop(str(self.places.public_name(source)), None)
        self.outcomes[source], self._changed = outcome, True
        if (folder := outcome.output) is None:
            return []
        self.results[folder] = outcome
        if not outcome.kept:
            self.deliveries.pop(folder, None)
        names = (folder.with_name(f"{folder.name}{EARLIER}{n}") for n in itertools.count(1))
        set_aside = itertools.takewhile(Path.is_dir, names)
        return [*(one for one in set_aside if self._load(one, folder)), folder]

    def forget(self, source: Path) -> None:
        """The input is gone. Its result or its failure stays listed."""
        del self.outcomes[source]
        self._changed = True

    def age_failures(self) -> None:
        """Mark the failures whose input is gone, and drop them in the end.

        Call it only while the inbox is known to be in reach.
        """
        gone, now = self.places.gone, time.time()
        for source in [source for source in self._failures if not os.path.lexists(source)]:
            name = str(self.places.public_name(source))
            self._changed |= name not in gone
            if now - gone.setdefault(name, now) > _GONE_SECONDS:
                del self._failures[source], gone[name]
                self._changed = True

    def queued(self, folders: Iterable[Path]) -> None:
        """Note that these results are on their way to the PACS."""
        self._queued.update(folders)

    def delivered(self, folder: Path, delivery: Delivery) -> None:
        """Note how far a result has come on its way to the PACS."""
        self.deliveries[folder], self._changed = delivery, True
        self._queued.discard(folder)

    def trouble(self, what: str, cause: str | None) -> bool:
        """Note what keeps cspf from working, or that it has passed. Gives whether that is news."""
        news = self._troubles.pop(what, None) != cause
        if cause:
            self._troubles[what] = cause
        self._changed |= news
        return news

    def write(self) -> None:
        """Bring the state, the key, the status, summary.csv and index.html up to date."""
        started = self._written = time.monotonic()
        # Without the state file, it is the whole folder that is out of reach.
        if self._watched and (self.places.output / BATCH_RECORD).exists():
            self._drop_removed()
        outcomes = self._by_input()
        if self.places.key:
            failed = (source for source, one in outcomes.items() if one.status == "failed")
            self.places.assign([Found(one, Path(one.name), None) for one in failed], outcomes)
        self.places.save(outcomes)
        alerts = [
            f"{what} for now. {'The log gives the cause.' if self.places.key else cause}"
            for what, cause in self._troubles.items()
        ]
        rows = list(self._rows(outcomes))
        write_status(rows, self.places.output, self._watched, alerts, self._queued)
        write_summary(rows, self.places.output, self._watched, alerts)
        self._changed, self._written = False, time.monotonic()
        self._pause = (self._written - started) / _WRITING_SHARE

    def save_places(self) -> None:
        """Make the folders that have been assigned last, before anything is written to them."""
        self.places.save(self._by_input())

    @property
    def due(self) -> bool:
        """Whether to write now: soon after a change, but not so often that it slows the work."""
        age = time.monotonic() - self._written
        wanted = self._changed or (self._watched and age > _HEARTBEAT_SECONDS)
        return wanted and age > max(self._pause, _LEAST_PAUSE_SECONDS)

    def remarks(self) -> Iterator[str]:
        """What a user must know about the folder as a whole."""
        if older := older_results(self.results.values()):
            yield older
        if key := self.places.key:
            yield f"{key} tells which input is which. Keep it, and don't hand it on."
            if any(source.is_relative_to(self.places.output) for source in self.outcomes):
                yield f"Warning: {self.places.output} also holds inputs, which are not anonymous."

    def _load(self, folder: Path, replaced_in: Path | None = None) -> bool:
        """Whether the folder holds a result that wasn't known yet."""
        if folder in self.results:
            return False
        # A record that was edited, or is of a later format, is for its own job to report.
        with suppress(CspfError, LookupError, TypeError):
            if record := read_record(folder / RECORD):
                self.results[folder] = Outcome.from_record(record, folder, kept=True)
                if replaced_in:
                    self._replaced[replaced_in].append(folder)
                    why = "The input or the settings have changed since this result was made."
                    self.results[folder] = replace(
                        self.results[folder], status="replaced", message=why, kept=False
                    )
        return folder in self.results

    def _drop_removed(self) -> None:
        """Forget the results that someone has deleted, as to make room."""
        removed = {folder for folder in self.results if not os.path.lexists(folder)}
        for folder in removed:
            del self.results[folder]
            self.deliveries.pop(folder, None)
        for earlier in self._replaced.values():
            earlier[:] = [folder for folder in earlier if folder not in removed]
        for source, outcome in self.outcomes.items():
            if outcome.output in removed:
                self.outcomes[source] = _REMOVED

    def _by_input(self) -> dict[Path, Outcome]:
        owners = {self.places.output / name: one for name, one in self.places.owners.items()}
        stored = {owners[folder]: one for folder, one in self.results.items() if folder in owners}
        return dict(sorted((stored | self._failures | self.outcomes).items()))

    def _rows(self, outcomes: dict[Path, Outcome]) -> Iterator[Row]:
        for source, outcome in outcomes.items():
            folder, name = self.places.folder_of(source), self.places.public_name(source)
            earlier = self._replaced.get(folder, []) if folder else []
            for one in (*(self.results[path] for path in earlier), outcome):
                delivery = self.deliveries.get(one.output) if one.output else None
                if self.places.key:
                    one, delivery = _without_names(one, delivery, self.places.output)
                if one.status == "failed" and str(name) in self.places.gone:
                    one = replace(one, gone=True, message=f"{one.message} Its file is gone.")
                yield Row(name, one, delivery)


def _without_names(
    outcome: Outcome, delivery: Delivery | None, output: Path
) -> tuple[Outcome, Delivery | None]:
    """A cause may quote a file, a folder or a name within a file, so it goes to the key alone."""
    if delivery and delivery.state != "sent":
        delivery = Delivery(delivery.state, "Not sent. The messages of cspf give the cause.")
    if outcome.output:
        return replace(outcome, output=outcome.output.relative_to(output)), delivery
    if outcome.status in ("failed", "skipped") and not outcome.unfinished:
        outcome = replace(outcome, message="The key gives the cause.")
    return outcome, delivery
