"""What a plan gives back."""

from dataclasses import dataclass
from typing import Any

from cspf.findings import Finding
from cspf.mri.arrays import Mask, Real
from cspf.plan.goal import Goal


@dataclass(frozen=True)
class Entry:
    """One pattern with its figures, on the slices that a plan reports on.

    Attributes:
        label: its part in the comparison, in a few words.
        description, settings: its recipe, in words and in figures.
        acceleration: the full scan's readouts for each of its own.
        lesion_contrast: the share of their contrast that small, faint lesions keep.
        cells: its first frames' masks (frame, ky, 1 or kz or kx).
        picture: one slice with lesions, as it is to be shown.
    """

    label: str
    description: str
    settings: dict[str, Any]
    acceleration: float
    error: float
    lesion_contrast: float
    cells: Mask
    picture: Real


@dataclass(frozen=True)
class Plan:
    """A pattern, and how it compares.

    Attributes:
        kind: "lines", "poisson" or "regular".
        mask: as `cspf recon --mask` takes it. A series has an axis of frames in front.
        cells: (frame, ky, 1 or kz or kx), for every frame of a series, or else for one.
        default: the pattern of `cspf recon --mask` at the same scan time.
        others: further patterns at the same scan time.
        usual: protocols that sites commonly run.
        curve, default_curve: patterns like the chosen one and the default, at other scan times.
        planned_on, held_out: the slices that chose the pattern and those that didn't, by name, with
            its error in each. The figures are of the second, or of the first if there are none.
        planning_error: the error over the first.
        full_picture, plain_picture: the shown slice from all samples, with lesions and without.
        aspect: the height of a picture's pixel over its width.
        notes, warnings: on the plan itself.
        findings: what reading the scans found.
    """

    goal: Goal
    kind: str
    mask: Mask
    cells: Mask
    chosen: Entry
    default: Entry
    others: tuple[Entry, ...]
    usual: tuple[Entry, ...]
    curve: tuple[Entry, ...]
    default_curve: tuple[Entry, ...]
    planned_on: tuple[tuple[str, float], ...]
    held_out: tuple[tuple[str, float], ...]
    planning_error: float
    full_picture: Real
    plain_picture: Real
    aspect: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...]

    @property
    def basis(self) -> str:
        """A sentence on how far the figures can be trusted."""
        if not self.held_out:
            return (
                "These figures are optimistic: they are of the one slice that chose the pattern. "
                "Give more slices or scans, and some are held out."
            )
        count = len(self.held_out)
        return (
            f"These figures are of {count} held-out slice{'s' * (count > 1)}. On the "
            f"{len(self.planned_on)} that chose the pattern, the error is "
            f"{self.planning_error:.2%}."
        )
