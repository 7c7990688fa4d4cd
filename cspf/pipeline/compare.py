"""The paper's comparison on one plane of a user's scan: every solver, and both models."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cspf.errors import CspfError
from cspf.findings import Finding, Findings, findings_record
from cspf.formats.read import input_files
from cspf.mri.arrays import Real
from cspf.mri.metrics import relative_error
from cspf.mri.pattern import support
from cspf.mri.result import Reconstruction
from cspf.mri.scan import Scan, middle_first
from cspf.pipeline.fingerprint import hash_files
from cspf.pipeline.folder import claim_folder
from cspf.pipeline.race import TUNED, Race, run_race
from cspf.pipeline.record import settings_record
from cspf.pipeline.run import open_source, refuse_multiband, with_mask_read
from cspf.pipeline.settings import Settings
from cspf.recon.run import first_plane, reconstruct_scan
from cspf.recon.simulate import simulated_mask
from cspf.recon.solve import build_model
from cspf.report.figures import draw_gaps, draw_images

APPLICATIONS = 150
"""What each solver may spend, unless a number of iterations is asked for."""
STEPS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

_GAPS, _IMAGES, _TABLE, _HISTORIES = "gaps.png", "images.png", "solvers.csv", "objective.csv"


@dataclass(frozen=True)
class Comparison:
    """Attributes:
    images: magnitudes (rows, columns) by name, with "all samples" first if the file has them.
    errors: the relative error of the other images against that one.
    aspect: a pixel's height over its width.
    """

    race: Race
    settings: Settings
    images: dict[str, Real]
    errors: dict[str, float]
    aspect: float
    findings: tuple[Finding, ...]

    def table(self) -> list[list[str]]:
        """A heading, and a row for each solver."""
        rows = [["solver", "tau", "iterations", "applications", "gap", "seconds", "tuning_seconds"]]
        for solver, entry in self.race.entries.items():
            last = entry.solution.history[-1]
            rows.append(
                [
                    solver,
                    f"{entry.tau:g}" if entry.tau else "automatic",
                    *map(str, (last.iteration, last.applications)),
                    f"{self.race.gap(last):.2e}",
                    *(f"{seconds:.2f}" for seconds in (entry.seconds, entry.tuning)),
                ]
            )
        return rows


def compare_to_folder(
    source: Path,
    settings: Settings,
    output: Path,
    overwrite: bool,
    progress: Callable[[float], None],
) -> Comparison:
    """Refuse an occupied folder, compare, and write."""
    with claim_folder(output, overwrite, (_GAPS, _IMAGES, _TABLE, _HISTORIES)) as folder:
        scan = open_source(source, settings)
        try:
            comparison = _compare(_middle_plane(scan), settings, progress)
        finally:
            scan.close()
        _write(comparison, folder.staging)
        sha256 = hash_files(input_files(source))
        record: dict[str, Any] = {
            "input": {"name": scan.name, "sha256": sha256, "format": scan.format},
            "settings": settings_record(comparison.settings),
            "errors": comparison.errors,
            **findings_record(comparison.findings),
        }
        folder.publish(record)
    return comparison


def _middle_plane(scan: Scan) -> Scan:
    """The scan cut to its middle slice with any signal, or to a 3D slab's central y–z plane."""
    refuse_multiband(scan, "compare")
    for index in middle_first(scan.counts):
        if scan.frame(index).lines.any():
            break
    z, y, x = scan.matrix
    return replace(
        scan,
        counts=(1,) * len(scan.counts),
        matrix=(z, y, 1 if scan.is_volume else x),
        frame=lambda _: scan.frame(index),
    )


def _compare(scan: Scan, settings: Settings, progress: Callable[[float], None]) -> Comparison:
    findings, options = Findings(), with_mask_read(settings)
    plane = first_plane(scan, options)
    if not (support(plane.masks[0]) & ~plane.masks[0]).any():
        if simulated_mask(scan, options) is not None:
            raise CspfError("This mask drops no sample, so the solvers would have nothing to do.")
        settings = options = replace(settings, mask="poisson", pf=5 / 8)
        plane = first_plane(scan, settings)
        findings.note(
            "mask-simulated", "Nothing was missing, so --mask poisson --pf 5/8 was simulated."
        )

    # The images are those of `cspf recon`, whatever the race is asked to do.
    plain = replace(options, iterations=None, tau=None)
    joint = reconstruct_scan(scan, replace(plain, model="joint", wavelet=Settings.wavelet))
    results, findings = {}, Findings([*findings, *joint.findings])
    try:
        results["homodyne"] = reconstruct_scan(scan, replace(plain, model="homodyne"))
    except CspfError as error:
        if settings.model == "homodyne":
            raise
        findings.note("no-homodyne", f"There is no homodyne image. {error}")
    results["joint"] = joint

    with threadpool_limits(1, "blas"):
        problem = build_model(plane, settings).problem
        # The joint model comes warm from its reweighting, which would be a head start by rpdhg.
        race = run_race(
            replace(
                problem, start=problem.f.prox(np.zeros_like(problem.start), 1), dual_start=None
            ),
            dict.fromkeys(TUNED, (settings.tau,) if settings.tau else STEPS),
            iterations=settings.iterations or APPLICATIONS,
            applications=np.inf if settings.iterations else APPLICATIONS,
            exhaustive=False,
            progress=progress,
        )

    images, errors = _images(joint, results)
    across = 2 if scan.is_volume else 0
    height, width = np.delete(scan.geometry.voxel_size or (1, 1, 1), across)
    aspect = float(height / width) if height > 0 and width > 0 else 1.0
    return Comparison(race, settings, images, errors, aspect, tuple(findings))


def _images(
    joint: Reconstruction, results: dict[str, Reconstruction]
) -> tuple[dict[str, Real], dict[str, float]]:
    images = {"zero-filled": joint.zero_filled}
    images |= {name: result.images.magnitude for name, result in results.items()}
    errors = {}
    if joint.reference is not None:
        errors = {name: relative_error(image, joint.reference) for name, image in images.items()}
        images = {"all samples": joint.reference, **images}
    return {name: np.atleast_2d(image.squeeze()) for name, image in images.items()}, errors


def _write(comparison: Comparison, folder: Path) -> None:
    race, errors = comparison.race, comparison.errors
    race.write_histories(folder / _HISTORIES)
    with (folder / _TABLE).open("w", newline="", encoding="ascii") as file:
        csv.writer(file, lineterminator="\n").writerows(comparison.table())
    title = f"The {comparison.settings.model} model: rPDHG untuned, the others tuned"
    draw_gaps(race.curves(), title, folder / _GAPS)
    labelled = {
        f"{name}: {errors[name]:.1%} error" if name in errors else name: image
        for name, image in comparison.images.items()
    }
    reference = comparison.images.get("all samples")
    draw_images(labelled, "", folder / _IMAGES, reference, comparison.aspect)
