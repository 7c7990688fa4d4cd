"""The problems of the solver benchmark, and the means to rescale them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from problems import cameraman, lasso, total_variation_1d, total_variation_2d
from scipy.ndimage import gaussian_filter
from scipy.optimize import linprog

from cspf.mri.fourier import resize, root_sum_of_squares, to_image
from cspf.mri.homodyne.model import HomodyneModel
from cspf.mri.joint.model import JointModel
from cspf.mri.masks import simulate_mask
from cspf.mri.phantom import NOISE, simulate_kspace
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.optim import (
    L1,
    L21,
    Ball,
    Box,
    Constraint,
    Convex,
    Gradient,
    Problem,
    SquaredDistance,
    make_problem,
)
from cspf.optim.problem import Point


class Case(NamedTuple):
    """A problem, the relative gap to reach, and the power of the data's scale in its objective."""

    name: str
    make: Callable[[], Problem]
    gap: float = 1e-4
    degree: int = 2


def matrix_problem(f, g, matrix):
    return make_problem(f, g, matrix, norm=np.linalg.norm(matrix, 2))


def sparse_signal(random, size, density):
    return random.standard_normal(size) * (random.random(size) < density)


def sparse_regression():
    """λ‖x‖₁ + ½‖Ax − b‖²."""
    random = np.random.default_rng(1)
    matrix = random.standard_normal((100, 300))
    data = matrix @ sparse_signal(random, 300, 0.07) + 0.3 * random.standard_normal(100)
    return matrix_problem(L1(0.03 * np.abs(data @ matrix).max()), SquaredDistance(data), matrix)


@dataclasses.dataclass
class KnownPixels(Constraint):
    known: np.ndarray
    picture: np.ndarray

    def prox(self, x, step, out=None):
        return np.where(self.known, self.picture, x)


def inpainting():
    """‖∇x‖₂,₁ with 30% of the pixels known."""
    picture = cameraman(40)
    known = np.random.default_rng(1).random(picture.shape) < 0.3
    f = KnownPixels(known, picture)
    return make_problem(f, L21(), Gradient(), picture * known, norm=math.sqrt(8))


def simulated_plane(size, coils):
    mask = simulate_mask("poisson", (size, size), 0.4, 5 / 8, 0)
    full = simulate_kspace((1, size, size), coils)[:, 0]
    unit = float(np.percentile(root_sum_of_squares(to_image(full * mask)), 99))
    full /= unit
    return Stack(full[None] * mask, mask[None], (resize(full[None], (16, 16)),), NOISE / unit)


def homodyne():
    return HomodyneModel(simulated_plane(48, 2), Tuning()).problem


def joint(size, coils):
    """The model's last problem, which starts where its pilot solves ended."""
    return JointModel(simulated_plane(size, coils), Tuning()).problem


class BlurAndGradient:
    """(Kx, ∇x/√8), for a circular Gaussian blur K. ‖A‖ is 1 to within rounding."""

    def forward(self, x, out=None):
        blurred = gaussian_filter(x, 1.5, mode="wrap")
        return np.stack([blurred, *Gradient().forward(x) / math.sqrt(8)], out=out)

    def adjoint(self, z, out=None):
        blurred = gaussian_filter(z[0], 1.5, mode="wrap")
        return np.add(blurred, Gradient().adjoint(z[1:]) / math.sqrt(8), out=out)


@dataclasses.dataclass
class FirstAndRest(Convex):
    first: Convex
    rest: Convex

    def value(self, x):
        return self.first.value(x[0]) + self.rest.value(x[1:])

    def prox(self, x, step, out=None):
        return np.stack([self.first.prox(x[0], step), *self.rest.prox(x[1:], step)])


def deblurring():
    """½‖Kx − b‖² + λ‖∇x‖₂,₁ over 0 ≤ x ≤ 1."""
    operator, picture = BlurAndGradient(), cameraman(48)
    data = operator.forward(picture)[0] + np.random.default_rng(2).normal(0, 0.02, picture.shape)
    g = FirstAndRest(SquaredDistance(data), L21(0.003 * math.sqrt(8)))
    return make_problem(Box(0, 1), g, operator, np.zeros_like(data), norm=1)


@dataclasses.dataclass
class ScoredEquation(Convex):
    """The constraint Ax = b, scored by an exact penalty so that infeasible x have a true gap."""

    data: np.ndarray
    penalty: float

    def value(self, x):
        return self.penalty * np.linalg.norm(x - self.data)

    def prox(self, x, step, out=None):
        return Ball(self.data, 0).prox(x, step, out)


def basis_pursuit():
    """‖x‖₁ subject to Ax = b."""
    random = np.random.default_rng(3)
    matrix = random.standard_normal((120, 400))
    data = matrix @ sparse_signal(random, 400, 0.05)
    multipliers = linprog(np.ones(800), A_eq=np.c_[matrix, -matrix], b_eq=data).eqlin.marginals
    return matrix_problem(L1(), ScoredEquation(data, 2 * np.linalg.norm(multipliers)), matrix)


def non_negative_least_squares():
    """½‖Ax − b‖² over x ≥ 0."""
    random = np.random.default_rng(4)
    matrix = random.standard_normal((300, 200))
    data = matrix @ np.abs(sparse_signal(random, 200, 0.5)) + random.standard_normal(300)
    return matrix_problem(Box(lower=0), SquaredDistance(data), matrix)


@dataclasses.dataclass
class AbsoluteDistance(Convex):
    centre: np.ndarray

    def value(self, x):
        return L1().value(x - self.centre)

    def prox(self, x, step, out=None):
        return self.centre + L1().prox(x - self.centre, step)


def impulse_denoising():
    """‖x − b‖₁ + λ‖∇x‖₂,₁, with a fifth of the pixels set to black or white."""
    random, picture = np.random.default_rng(5), cameraman(48)
    data = np.where(random.random(picture.shape) < 0.2, random.integers(0, 2, (48, 48)), picture)
    f = AbsoluteDistance(data)
    return make_problem(f, L21(0.7), Gradient(), np.zeros_like(data), norm=math.sqrt(8))


class Hinge(Convex):
    def value(self, x):
        return np.maximum(1 - x, 0).sum()

    def prox(self, x, step, out=None):
        return x + np.clip(1 - x, 0, step)


def support_vector_machine():
    """½‖x‖² + Σ max(0, 1 − label · ⟨features, x⟩)."""
    random = np.random.default_rng(6)
    features = random.standard_normal((400, 50))
    labels = np.sign(features @ random.standard_normal(50) + 3 * random.standard_normal(400))
    return matrix_problem(SquaredDistance(), Hinge(), labels[:, None] * features)


# The solver's constants were chosen on problems of these kinds.
DEVELOPMENT = (
    Case("LASSO, n = 300", lambda: lasso(300).problem),
    Case("1D TV", lambda: total_variation_1d().problem),
    Case("2D TV, λ = 0.08", lambda: total_variation_2d(weight=0.08).problem),
    Case("2D TV, λ = 1", lambda: total_variation_2d().problem),
    Case("Homodyne MRI", homodyne, gap=1e-2, degree=1),
    Case("Joint MRI, 4 coils", lambda: joint(64, 4), gap=1e-3, degree=1),
    Case("Joint MRI, 1 coil", lambda: joint(48, 1), gap=1e-3, degree=1),
    Case("Sparse regression", sparse_regression),
    Case("TV inpainting", inpainting, degree=1),
)
# These were written afterwards. Don't choose constants by them.
HELD_OUT = (
    Case("TV deblurring", deblurring),
    Case("Basis pursuit", basis_pursuit, degree=1),
    Case("Non-negative least squares", non_negative_least_squares),
    Case("TV-ℓ₁ denoising", impulse_denoising, degree=1),
    Case("Support vector machine", support_vector_machine),
)


@dataclasses.dataclass
class ScaledFunction:
    """height · h(x/width)."""

    function: Convex
    width: float
    height: float

    def value(self, x):
        return self.height * self.function.value(x / self.width)

    def prox(self, x, step, out=None):
        result = self.function.prox(x / self.width, step * self.height / self.width**2)
        return np.multiply(result, self.width, out=out)

    def conjugate_prox(self, z, step, out=None):
        slope = self.height / self.width
        result = self.function.conjugate_prox(z / slope, step * self.width / slope)
        return np.multiply(result, slope, out=out)


@dataclasses.dataclass
class ScaledOperator:
    operator: object
    gain: float

    def forward(self, x, out=None):
        return np.multiply(self.operator.forward(x), self.gain, out=out)

    def adjoint(self, z, out=None):
        return np.multiply(self.operator.adjoint(z), self.gain, out=out)


def rescale(problem, data, gain, degree):
    """The same problem in other units: x times `data`, A times `gain`, the weights to match."""
    height = data**degree
    dual = height / (data * gain)
    units = (data, dual, dual * gain, data * gain)[: 4 if problem.fused_image else 3]

    def fused_step(point, tau, sigma, relaxation):
        inner = Point(*(part / unit for part, unit in zip(point.parts(), units, strict=True)))
        steps = tau * height / data**2, sigma * height / dual**2
        moved = problem.fused_step(inner, *steps, relaxation)
        for part, new, unit in zip(point.parts(), inner.parts(), units, strict=True):
            np.multiply(new, unit, out=part)
        factors = (data**2, dual**2, height, data, height, (dual * gain) ** 2)
        return moved._make(value * factor for value, factor in zip(moved, factors, strict=True))

    return Problem(
        ScaledFunction(problem.f, data, height),
        ScaledFunction(problem.g, data * gain, height),
        ScaledOperator(problem.operator, gain),
        problem.start * data,
        problem.norm * gain,
        dual_start=None if problem.dual_start is None else problem.dual_start * dual,
        fused_step=problem.fused_step and fused_step,
        keep_last=problem.keep_last,
        fused_image=problem.fused_image,
    )
