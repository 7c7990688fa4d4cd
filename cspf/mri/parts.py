"""The two exchangeable parts of the joint model. They meet at the coil images.

A data term knows how the samples were acquired, and nothing of what images look like. A prior
knows the latter, and sees only coil images (coil, rows, columns), with their centre at index 0.
"""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask
from cspf.optim.problem import Function, Operator, Problem
from cspf.parallel import ThreadPool

DualStep = Callable[[Complex, Complex, float, float], tuple[float, float]]
"""A prior's half of a PDHG step, (images, z, σ, ρ) → (‖ẑ − z‖², g(W images)), by fused kernels.

With ẑ = prox_σg*(z + σ W images), it sets z += ρ(ẑ − z) and images = W*ẑ, both in place.
"""


class DataTerm(Protocol):
    """The measured samples, and the unknown (the primal) that they constrain."""

    @property
    def start(self) -> Complex:
        """The primal of the zero-filled image."""

    @property
    def mask(self) -> Mask:
        """Which frequencies of the coil images were measured, with zero at index 0."""

    @property
    def gain(self) -> float:
        """The factor by which the samples, and so their noise, were scaled."""

    @property
    def sampled(self) -> float:
        """The fraction of k-space that the samples cover."""

    @property
    def tau(self) -> float:
        """The primal step that suits an image whose 99th percentile is 1."""

    def to_images(self, primal: Complex, out: Complex | None = None) -> Complex:
        """The coil images that a primal stands for. The map is unitary."""

    def from_images(self, images: Complex, out: Complex | None = None) -> Complex:
        """The inverse and adjoint of `to_images`."""

    def low_resolution(self, primal: Complex, share: float) -> Complex:
        """Coil images from this share of k-space along each axis."""

    def orient(self, array: NDArray[Any]) -> NDArray[Any]:
        """An array on the plane's grid, with its last two axes in the order of the coil images'."""

    def kspace(self, primal: Complex) -> Complex:
        """The centred k-space (coil, rows, columns) of a primal, on the plane's own grid."""

    def gaps_and_side(self, change: Complex) -> tuple[Complex, Complex]:
        """A change of the primal as coil images: between the samples, and beyond a partial edge."""

    def first_dual(self, prior: "Prior") -> Complex:
        """Zeros, as the dual of its `problem`."""

    def prior_dual(self, prior: "Prior", dual: Complex) -> Complex:
        """A view of the prior's part of such a dual."""

    def problem(
        self, prior: "Prior", start: Complex, dual: Complex, epsilon: float, threads: ThreadPool
    ) -> Problem:
        """Minimise the prior's penalty, within `epsilon` of each coil's samples."""


class Prior(Protocol):
    """A convex penalty g(W x) on coil images x, where W is an isometry: W*W = I."""

    @property
    def operator(self) -> Operator:
        """W."""

    @property
    def penalty(self) -> Function:
        """g."""

    @property
    def dual_shape(self) -> tuple[int, ...]:
        """The shape of W x."""

    @property
    def noise(self) -> float:
        """Its best bound on the standard deviation of a sample, after the data term's gain."""

    def dual_step(self, threads: ThreadPool) -> DualStep | None:
        """The fused twin of `operator` and `penalty`. Without one, the solver runs on numpy."""

    def refit(self, data: DataTerm, primal: Complex, dual: Complex) -> "Prior":
        """The prior that a solution under this one teaches. `dual` is adapted to it in place."""

    def denoise(self, data: DataTerm, primal: Complex, brightness: float) -> Complex:
        """A solution with less noise, if it has much for this brightness; else itself."""

    def misfit(self, images: Complex) -> Complex:
        """The part of coil images that the prior's coil maps don't explain."""
