"""The table of data terms. Each is made from a stack, and keeps the contract of `DataTerm`."""

from collections.abc import Callable

from cspf.mri.data.cartesian import Cartesian
from cspf.mri.data.non_cartesian import NonCartesian
from cspf.mri.efforts import Effort
from cspf.mri.parts import DataTerm
from cspf.mri.plane import Stack
from cspf.parallel import ThreadPool

DATA_TERMS: dict[str, Callable[[Stack, Effort, ThreadPool], DataTerm]] = {
    "cartesian": Cartesian,
    "non-cartesian": NonCartesian,
}
