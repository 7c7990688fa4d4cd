"""The table of data terms. Each is made from a plane, and keeps the contract of `DataTerm`."""

from collections.abc import Callable

from cspf.mri.data.cartesian import Cartesian
from cspf.mri.data.non_cartesian import NonCartesian
from cspf.mri.parts import DataTerm
from cspf.mri.plane import Plane

DATA_TERMS: dict[str, Callable[[Plane], DataTerm]] = {
    "cartesian": Cartesian,
    "non-cartesian": NonCartesian,
}
