"""The table of priors. Each makes a `Prior` from a stack, its data term and first images."""

from collections.abc import Callable

from cspf.mri.arrays import Complex
from cspf.mri.efforts import Effort
from cspf.mri.parts import DataTerm, Prior
from cspf.mri.plane import Stack
from cspf.mri.priors.patch_dct.prior import first_prior
from cspf.parallel import ThreadPool

PRIORS: dict[str, Callable[[Stack, DataTerm, Complex, Effort, ThreadPool], Prior]] = {
    "patch-dct": first_prior
}
