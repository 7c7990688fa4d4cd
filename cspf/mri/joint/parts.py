"""The two parts of the joint model. They meet at the unknown, the coil images.

A data term knows how the samples were acquired, and nothing of what images look like. A prior
knows the latter. Coil images are (plane, coil, rows, columns), with their centre at index 0.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.joint.data.grid import Grid
from cspf.optim.problem import Function, Movement, Operator, Problem


class Sums(NamedTuple):
    """‖s‖², ‖ẑ − z‖², ⟨s, W*ẑ − s⟩ and g(Wx̄), for the s and z before a `PriorStep`."""

    slope: float
    dual: float
    coupling: float
    objective: float

    def movement(self, tau: float, candidate: Complex) -> Movement:
        moved, coupling = tau * tau * self.slope, -tau * self.coupling
        return Movement(moved, self.dual, coupling, candidate, self.objective)


PriorStep = Callable[[Complex, Complex, Complex, float, float, float], Sums]
"""A relaxed PDHG step that knows of no samples: (x, s, z, τ, σ, ρ), where s is the primal's slope.

With x̄ = x − 2τs and ẑ = prox_σg*(z + σWx̄), it sets x −= ρτs, z += ρ(ẑ − z) and s += ρ(W*ẑ − s).
The data term then corrects s.
"""


class DataTerm(Protocol):
    """The measured samples of a stack.

    Attributes:
        mask: the frequencies that were measured, with zero at index 0: for each plane or for all.
            Planes that share their samples have each frequency's measured share.
        gain: the factor by which the samples, and so their noise, were scaled.
        sampled: the fraction of k-space that they cover.
        grid: that of the coil images, with the ways to it from the planes' k-space and back.
    """

    mask: Mask | Real
    gain: float
    sampled: float
    grid: Grid

    def start(self) -> Complex:
        """The first coil images."""

    def kspace(self, images: Complex, plane: int) -> Complex:
        """One plane's completed k-space (coil, rows, columns), for the coil images of all."""

    def guessed(self, change: Complex) -> tuple[Complex, Complex | None]:
        """The parts of a change of coil images that lie within the planes' own k-space: all of it,
        and what lies beyond a partial Fourier edge, if there is one. It spoils `change`."""

    def filled(self, images: Complex, plane: int) -> float:
        """The power of a plane's coil images beyond a partial Fourier edge, over their mirror's."""

    def first_dual(self, prior: "Prior") -> Complex:
        """Zeros, as the dual of its `problem`."""

    def prior_dual(self, prior: "Prior", dual: Complex) -> Complex:
        """A view of the prior's part of such a dual."""

    def problem(
        self, prior: "Prior", start: Complex, dual: Complex, epsilon: float, tau: float = 0
    ) -> Problem:
        """Minimise the prior's penalty, within `epsilon` of each coil's samples.

        It may move `dual` by a first step, which suits this τ, or else the tuning's.
        """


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

    def step(self) -> PriorStep:
        """The PDHG step for this W and g, which a data term builds its own on."""
