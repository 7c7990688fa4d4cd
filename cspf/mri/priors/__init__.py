"""The table of priors. Each starts from a plane and its data term, and keeps `Prior`'s contract."""

from collections.abc import Callable

from cspf.mri.efforts import Effort
from cspf.mri.parts import DataTerm, Prior
from cspf.mri.plane import Plane
from cspf.mri.priors.patch_dct.prior import first_prior

PRIORS: dict[str, Callable[[Plane, DataTerm, Effort], Prior]] = {"patch-dct": first_prior}
