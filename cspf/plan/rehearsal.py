"""What `cspf recon` will say of a scan that is acquired with a pattern."""

from dataclasses import replace

from cspf.findings import Findings
from cspf.mri.scan import Frame
from cspf.plan.cases import Case
from cspf.plan.space import Pattern, Space
from cspf.recon.options import Options
from cspf.recon.run import reconstruct_scan
from cspf.recon.subproblem import Index

# The warnings that a pattern is to blame for.
_CODES = ("too-sparse", "poor-calibration", "no-phase")


def rehearse(case: Case, pattern: Pattern, space: Space, options: Options) -> list[str]:
    """Reconstruct a case from its file, with only the pattern's samples. Gives the warnings."""
    scan = case.scan
    indices = case.indices if case.series else (case.indices[len(case.indices) // 2],)

    def frame(index: Index) -> Frame:
        number = index[2]
        return scan.frame(indices[number]).keep(space.on_grid(pattern.draw(space, number)))

    matrix = (*scan.matrix[:2], 1) if scan.is_volume else scan.matrix
    part = replace(
        scan, counts=(1, 1, len(indices), 1, 1), matrix=matrix, frame=frame, findings=Findings()
    )
    result = reconstruct_scan(part, replace(options, couple=("phase",)))
    return [
        f"cspf recon will warn of such a scan. {finding.message}"
        for finding in result.findings
        if finding.code in _CODES and finding.kind == "warning"
    ]
