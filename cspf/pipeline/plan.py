"""The job of `cspf plan`: fully sampled scans become a folder with a sampling pattern."""

import json
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from cspf.errors import CspfError
from cspf.findings import findings_record
from cspf.formats.arrays import save_array
from cspf.formats.mask import write_readouts
from cspf.formats.outputs import REPORT
from cspf.formats.read import input_files
from cspf.pipeline.fingerprint import hash_files
from cspf.pipeline.folder import claim_folder
from cspf.pipeline.record import settings_record
from cspf.pipeline.run import open_source, refuse_multiband
from cspf.pipeline.settings import Settings
from cspf.plan.goal import Goal
from cspf.plan.progress import Progress
from cspf.plan.result import Entry, Plan
from cspf.plan.run import make_plan
from cspf.report.plan import write_plan_report
from cspf.version import __version__

MASK, LINES, PLAN = "mask.npy", "lines.csv", "plan.json"
PLAN_VERSION = 1
"""Of plan.json. Keys may be added within a version, and none may change."""


def plan_to_folder(
    sources: Sequence[Path],
    goal: Goal,
    settings: Settings,
    output: Path,
    overwrite: bool,
    progress: Progress,
) -> Plan:
    """Refuse an occupied folder, plan, and write."""
    with claim_folder(output, overwrite, (MASK, LINES, PLAN, REPORT)) as folder:
        with ExitStack() as stack:
            scans = [stack.enter_context(closing(open_source(one, settings))) for one in sources]
            for scan in scans:
                refuse_multiband(scan, "plan")
            inputs = [
                {"name": scan.name, "sha256": sha256, "format": scan.format}
                for scan, sha256 in zip(scans, _distinct_hashes(sources), strict=True)
            ]
            plan = make_plan(scans, goal, settings, progress)
        save_array(folder.staging / MASK, plan.mask)
        write_readouts(plan.cells, folder.staging / LINES)
        text = json.dumps(_plan_record(plan, inputs, settings.seed), indent=2, allow_nan=False)
        (folder.staging / PLAN).write_text(text + "\n", encoding="ascii")
        write_plan_report(plan, [scan.name for scan in scans], folder.staging / REPORT)
        record = {"input": inputs[0], "settings": settings_record(settings)}
        folder.publish(record | findings_record(plan.findings))
    return plan


def _distinct_hashes(sources: Sequence[Path]) -> list[str]:
    """The hash of each input. A copy is refused, since it would pass for a held-out scan."""
    seen: dict[str, Path] = {}
    for source in sources:
        if (sha256 := hash_files(input_files(source))) in seen:
            raise CspfError(f"{seen[sha256]} and {source} are the same scan. Give each only once.")
        seen[sha256] = source
    return list(seen)


def _plan_record(plan: Plan, inputs: list[dict[str, str]], seed: int) -> dict[str, Any]:
    goal = plan.goal
    return {
        "format_version": PLAN_VERSION,
        "cspf_version": __version__,
        "inputs": inputs,
        "goal": {"acceleration": goal.acceleration, "error": goal.error, "pf": goal.fraction},
        "pattern": plan.kind,
        "seed": seed,
        "chosen": _entry_record(plan.chosen),
        "default": _entry_record(plan.default),
        "alternatives": list(map(_entry_record, plan.others)),
        "usual": list(map(_entry_record, plan.usual)),
        "curve": list(map(_entry_record, plan.curve)),
        "default_curve": list(map(_entry_record, plan.default_curve)),
        "optimistic": not plan.held_out,
        "planned_on": [{"name": name, "error": error} for name, error in plan.planned_on],
        "held_out": [{"name": name, "error": error} for name, error in plan.held_out],
        "notes": list(plan.notes),
        "warnings": list(plan.warnings),
    }


def _entry_record(entry: Entry) -> dict[str, Any]:
    names = ("label", "description", "settings", "acceleration", "error", "lesion_contrast")
    return {name: getattr(entry, name) for name in names}
