"""The prior's operator and its PDHG step, a row at a time, so that each row is used in the cache.

`terms.py` states the same in plain numpy. Complex arrays come as float32, with real and imaginary
parts in turn. A kernel that takes `start` and `stop` works on those rows, and leaves its sums by
row, so that no result depends on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from cspf.jit import inlined, kernel
from cspf.jit.simd import (
    Lanes,
    blend,
    imaginary_twice,
    least,
    load,
    load_twice,
    most,
    prefetch,
    real_parts,
    real_twice,
    root,
    splat,
    store,
    swapped,
    total,
)
from cspf.mri.arrays import Mask, Real
from cspf.mri.joint.patch_dct.transform import BLOCK, Filters

ZERO, HALF, ONE, TWO, ROOT = map(np.float32, (0, 0.5, 1, 2, 0.5**0.5))
assert BLOCK == 8, "`_rotate` takes a row of a block as two vectors."
APRON = 8
"""Values on either side of a row of the bands, which repeat its other end."""


class Tables(NamedTuple):
    """The arrays of an `Analysis`, whose `mixing`, `basis` and `tilt` may be empty.

    `used` (set, rows) says where a set of maps isn't zero, and `reached` where its patches touch
    such a row. Each matrix of `basis` is flattened.
    """

    maps: Real
    used: Mask
    reached: Mask
    mixing: Real
    orientation: Real
    basis: Real
    tilt: Real


class Work(NamedTuple):
    """c = S*x, its layers, Ψ* of the bands but for its filters down the rows, and sums by row."""

    combined: Real
    layers: Real
    halves: Real
    sums: Real


class Step(NamedTuple):
    """The arrays that a step moves, and its constants. `weights` are those of the real parts."""

    primal: Real
    slope: Real
    bands: Real
    misfit: Real
    weights: Real
    misfit_weights: Real
    imaginary: np.float32
    threshold: np.float32
    tau: np.float32
    sigma: np.float32
    relaxation: np.float32


@kernel
def sweep(
    start: int,
    stop: int,
    parts: tuple[int, int],
    step: Step,
    tables: Tables,
    filters: Filters,
    work: Work,
) -> None:
    """A range of the three parts of a `PriorStep`. A lone thread can do all in one call."""
    for part in range(parts[0], parts[1]):
        _sweep(start, stop, part, step, tables, filters, work)


@kernel
def _sweep(
    start: int, stop: int, part: int, step: Step, tables: Tables, filters: Filters, work: Work
) -> None:
    """One of three parts that all threads must finish in turn.

    A row's bands need the next rows' c, and its coils need the last rows' bands. So part 0 combines
    the first rows of the range, part 1 does all that then can be done, and part 2 the rest.
    """
    lag, width = len(filters) - 1, step.primal.shape[3]
    first = min(start + lag, stop)
    bands = _band_rows(work.layers, filters)
    line = np.empty((step.primal.shape[1] + 5, width), np.float32)
    for i in range(start, stop if part == 1 else first):
        ahead = i if part == 0 else i + lag
        if part < 2 and ahead < stop:
            _combine(ahead, step.primal, step.slope, TWO * step.tau, tables, work, line)
        if part == 1:
            work.sums[:, i] = 0
            for s in range(len(tables.used)):
                if tables.reached[s, i]:
                    _analyse(i, s, work.layers, tables, filters, bands)
                    _shrink(i, s, step, bands, work.sums)
                    _synthesise(i, s, bands, tables, filters, work.halves)
        if part == 2 or (part == 1 and i >= first):
            for plane in range(len(step.primal)):
                _gather(i, plane, tables, filters, work.halves, line)
                _move_coils(i, plane, step, tables, work, line)


@kernel
def combine_rows(start: int, stop: int, images: Real, tables: Tables, work: Work) -> None:
    """c = S*x, and its layers."""
    line = np.empty((2, images.shape[3]), np.float32)
    for i in range(start, stop):
        _combine(i, images, images, ZERO, tables, work, line)


@kernel
def analyse_rows(
    start: int, stop: int, layers: Real, tables: Tables, filters: Filters, out: Real
) -> None:
    """The layers' bands (layer, set, band, rows, columns), or their power if `out` is real."""
    bands = _band_rows(layers, filters)
    for i in range(start, stop):
        for s in range(len(tables.used)):
            if not tables.reached[s, i]:
                out[:, s, :, i] = 0
                continue
            _analyse(i, s, layers, tables, filters, bands)
            if out.shape[4] == layers.shape[3]:
                _copy_bands(i, s, bands, out, False)
                continue
            for layer in range(len(layers)):
                for band in range(out.shape[2]):
                    own, at = _band(bands, layer, band), _map_row(out, layer, s, band, i)
                    for j in range(0, out.shape[4], 8):
                        a, b = load(bands, own + 2 * j), load(bands, own + 2 * j + 8)
                        a, b = a * a, b * b
                        store(out, at + j, real_parts(a + swapped(a), b + swapped(b)))


@kernel
def synthesise_rows(
    start: int, stop: int, given: Real, tables: Tables, filters: Filters, work: Work
) -> None:
    """The adjoint of `analyse_rows`, as far as `work.halves`."""
    bands = _band_rows(work.layers, filters)
    for i in range(start, stop):
        for s in range(len(tables.used)):
            _copy_bands(i, s, bands, given, True)
            _synthesise(i, s, bands, tables, filters, work.halves)


@kernel
def spread_rows(
    start: int, stop: int, images: Real, tables: Tables, filters: Filters, work: Work, out: Real
) -> None:
    """out = images + S(r − c), where r is the rest of the synthesis, if `work.halves` has any."""
    planes, coils, _, width = images.shape
    line, maps = np.zeros((2, width), np.float32), tables.maps
    for i in range(start, stop):
        for plane in range(planes):
            if work.halves.size:
                _gather(i, plane, tables, filters, work.halves, line)
            for s in range(len(tables.used)):
                source, own = out if s else images, _row(work.combined, plane, s, i)
                for coil in range(coils if tables.used[s, i] else 0):
                    at, m = _row(images, plane, coil, i), _map_row(maps, plane, s, coil, i)
                    for j in range(0, width, 8):
                        rest = load(line, s * width + j) - load(work.combined, own + j)
                        store(out, at + j, load(source, at + j) + _times(load(maps, m + j), rest))


@kernel
def rebase_rows(
    start: int, stop: int, old: Tables, new: Tables, filters: Filters, dual: Real
) -> None:
    """Take the dual's bands from one steering and basis to another."""
    bands = _band_rows(dual[:, :, 0], filters)
    for i in range(start, stop):
        for s in range(len(old.used)):
            if old.reached[s, i]:
                _copy_bands(i, s, bands, dual, True)
                _rotate(i, bands, old.basis, True)
                _lean(i, bands, old.tilt, -ONE)
                _steer(i, bands, len(filters), old.orientation, -ONE)
                _steer(i, bands, len(filters), new.orientation, ONE)
                _lean(i, bands, new.tilt, ONE)
                _rotate(i, bands, new.basis, False)
                _copy_bands(i, s, bands, dual, False)


@kernel
def _band_rows(layers: Real, filters: Filters) -> Real:
    """Room for one row of every (layer, band), with aprons, and a spare band."""
    return np.empty((len(layers), len(filters) ** 2 + 1, layers.shape[3] + 2 * APRON), np.float32)


@kernel
def _copy_bands(i: int, s: int, bands: Real, whole: Real, fetch: bool) -> None:
    layers, _, count, _, width = whole.shape
    for layer in range(layers):
        for band in range(count):
            own, at = _band(bands, layer, band), _map_row(whole, layer, s, band, i)
            for j in range(0, width, 8):
                if fetch:
                    store(bands, own + j, load(whole, at + j))
                else:
                    store(whole, at + j, load(bands, own + j))


@kernel
def _combine(
    i: int, primal: Real, slope: Real, reach: np.float32, tables: Tables, work: Work, line: Real
) -> None:
    """Row i of c = S*(x − reach · slope), and of its layers."""
    planes, coils, _, width = primal.shape
    # Rows are too short for the processor to foresee, so each loop asks for the next one's.
    image = primal.shape[2] * width
    maps, mixing, combined, layers = tables.maps, tables.mixing, work.combined, work.layers
    for s in range(len(tables.used)):
        if not tables.used[s, i]:
            continue
        for plane in range(planes):
            line[:2] = 0
            for coil in range(coils):
                at, m = _row(primal, plane, coil, i), _map_row(maps, plane, s, coil, i)
                for j in range(0, width, 8):
                    prefetch(primal, at + image + j)
                    prefetch(slope, at + image + j)
                    prefetch(maps, m + image + j)
                    x, gain = load(primal, at + j) - reach * load(slope, at + j), load(maps, m + j)
                    store(line, j, load(line, j) + x * gain)
                    store(line, width + j, load(line, width + j) + x * swapped(gain))
            at = _row(combined, plane, s, i)
            for j in range(0, width, 8):
                real, cross = load(line, j), load(line, width + j)
                store(combined, at + j, blend(real + swapped(real), cross - swapped(cross)))
        for layer in range(len(mixing)):
            layers[layer, s, i] = 0
            for plane in range(planes):
                share = mixing[layer, plane]
                if share != 0:
                    at, own = _row(layers, layer, s, i), _row(combined, plane, s, i)
                    for j in range(0, width, 8):
                        part = share * load(combined, own + j)
                        store(layers, at + j, load(layers, at + j) + part)


@kernel
def _analyse(i: int, s: int, layers: Real, tables: Tables, filters: Filters, bands: Real) -> None:
    size, (count, _, rows, width) = len(filters), layers.shape
    for layer in range(count):
        spare = _band(bands, layer, size * size)
        for a in range(size):
            down = filters[a]
            for j in range(0, width, 8):
                value = splat(ZERO)
                for tap in range(size):
                    row = i + tap - rows * (i + tap >= rows)
                    value += down[tap] * load(layers, _row(layers, layer, s, row) + j)
                store(bands, spare + j, value)
            store(bands, spare + width, load(bands, spare))
            for j in range(0, width, 8):
                for b in range(size):
                    value = splat(ZERO)
                    for tap in range(size):
                        value += filters[b][tap] * load(bands, spare + j + 2 * tap)
                    store(bands, _band(bands, layer, a * size + b) + j, value)
    _steer(i, bands, size, tables.orientation, ONE)
    _lean(i, bands, tables.tilt, ONE)
    _rotate(i, bands, tables.basis, False)


@kernel
def _synthesise(
    i: int, s: int, bands: Real, tables: Tables, filters: Filters, halves: Real
) -> None:
    size, width = len(filters), halves.shape[4]
    _rotate(i, bands, tables.basis, True)
    _lean(i, bands, tables.tilt, -ONE)
    _steer(i, bands, size, tables.orientation, -ONE)
    for layer in range(len(bands)):
        for band in range(size * size):
            own = _band(bands, layer, band)
            store(bands, own - APRON, load(bands, own + width - APRON))
        for a in range(size):
            at = _map_row(halves, layer, s, a, i)
            for j in range(0, width, 8):
                value = splat(ZERO)
                for b in range(size):
                    own, part = _band(bands, layer, a * size + b) + j, splat(ZERO)
                    for tap in range(size):
                        part += filters[b][tap] * load(bands, own - 2 * tap)
                    value += part
                store(halves, at + j, value)


@kernel
def _steer(i: int, bands: Real, size: int, orientation: Real, sign: np.float32) -> None:
    count, rows, width = orientation.shape
    for layer in range(len(bands)):
        at, gap = (layer % count * rows + i) * width, bands.shape[2]
        for j in range(0, width, 8):
            turn, own = load(orientation, at + j), _band(bands, layer, 0) + j
            c, s = real_twice(turn), sign * imaginary_twice(turn)
            _turn(bands, own + gap, own + size * gap, c, s)
            _turn(bands, own + (size + 2) * gap, own + (2 * size + 1) * gap, c, s)
            c, s = c * c - s * s, (c + c) * s
            across, down = load(bands, own + 2 * gap), load(bands, own + 2 * size * gap)
            laplacian, p = HALF * (across + down), ROOT * (across - down)
            q = load(bands, own + (size + 1) * gap)
            saddle = ROOT * (c * p + s * q)
            store(bands, own + 2 * gap, laplacian + saddle)
            store(bands, own + 2 * size * gap, laplacian - saddle)
            store(bands, own + (size + 1) * gap, c * q - s * p)


@kernel
def _lean(i: int, bands: Real, tilt: Real, sign: np.float32) -> None:
    count, rows, width = tilt.shape
    for number in range(count):
        order, at = number % 2, (number * rows + i) * width
        layer = number - order + 1
        one, other = _band(bands, layer, order + 1), _band(bands, layer + 1, order)
        for j in range(0, width, 8):
            turn = load(tilt, at + j)
            _turn(bands, one + j, other + j, real_twice(turn), sign * imaginary_twice(turn))


@kernel
def _rotate(i: int, bands: Real, basis: Real, inverse: bool) -> None:
    """Apply each block's Uᴴ, or U, along the layers: two layers and eight pixels at a time."""
    if basis.size == 0:
        return
    count, sign = len(bands), ONE if inverse else -ONE
    given, signs = np.empty(16 * count, np.float32), blend(splat(-sign), splat(sign))
    along, between = (2, 2 * count) if inverse else (2 * count, 2)
    for block in range(basis.shape[1]):
        matrix = basis[i // BLOCK, block]
        for band in range(bands.shape[1] - 1):
            for layer in range(count):
                own = _band(bands, layer, band) + 16 * block
                store(given, 16 * layer, load(bands, own))
                store(given, 16 * layer + 8, load(bands, own + 8))
            for one in range(0, count, 2):
                other = min(one + 1, count - 1)
                a = b = c = d = e = f = g = h = splat(ZERO)
                for layer in range(count):
                    left, right = load(given, 16 * layer), load(given, 16 * layer + 8)
                    at = np.uintp(one * between + layer * along)
                    real, imaginary = matrix[at], matrix[at + np.uintp(1)]
                    a, b = a + real * left, b + real * right
                    c, d = c + imaginary * left, d + imaginary * right
                    at = np.uintp(other * between + layer * along)
                    real, imaginary = matrix[at], matrix[at + np.uintp(1)]
                    e, f = e + real * left, f + real * right
                    g, h = g + imaginary * left, h + imaginary * right
                own = _band(bands, one, band) + 16 * block
                store(bands, own, a + signs * swapped(c))
                store(bands, own + 8, b + signs * swapped(d))
                own = _band(bands, other, band) + 16 * block
                store(bands, own, e + signs * swapped(g))
                store(bands, own + 8, f + signs * swapped(h))


@kernel
def _shrink(i: int, s: int, step: Step, bands: Real, sums: Real) -> None:
    """ẑ = prox(z + σu) takes the place of the bands u, and z += ρ(ẑ − z)."""
    dual, weights, threshold = step.bands, step.weights, step.threshold
    image = dual.shape[3] * dual.shape[4]
    parts, soft = blend(splat(ONE), splat(step.imaginary)), step.sigma * threshold
    moved, value, curvature = splat(ZERO), splat(ZERO), HALF / threshold
    for layer in range(len(bands)):
        for band in range(dual.shape[2]):
            own, at = _band(bands, layer, band), _map_row(dual, layer, s, band, i)
            for j in range(0, dual.shape[4], 8):
                prefetch(dual, at + image + j)
                prefetch(weights, (at + image + j) >> 1)
                u, z = load(bands, own + j), load(dual, at + j)
                w, inner = parts * load_twice(weights, (at + j) >> 1), least(abs(u), threshold)
                value += w * (abs(u) - inner + curvature * inner * inner)
                target = w * least(most((z + step.sigma * u) / (w + soft), -ONE), ONE)
                moved += (target - z) * (target - z)
                store(dual, at + j, z + step.relaxation * (target - z))
                store(bands, own + j, target)
    sums[1, i] += total(moved)
    sums[3, i] += total(value)


@kernel
def _gather(i: int, plane: int, tables: Tables, filters: Filters, halves: Real, line: Real) -> None:
    """line[set] gets row i of a plane's r = Ψ*(bands)."""
    layers, sets, _, rows, width = halves.shape
    line[:sets] = 0
    for layer in range(layers):
        share = tables.mixing[layer, plane] if tables.mixing.size else np.float32(layer == plane)
        for s in range(sets if share else 0):
            for j in range(0, width if tables.used[s, i] else 0, 8):
                value = splat(ZERO)
                for a in range(len(filters)):
                    part = splat(ZERO)
                    for tap in range(len(filters)):
                        at = _map_row(halves, layer, s, a, i - tap + rows * (i < tap))
                        part += filters[a][tap] * load(halves, at + j)
                    value += part
                store(line, s * width + j, load(line, s * width + j) + share * value)


@kernel
def _move_coils(i: int, plane: int, step: Step, tables: Tables, work: Work, line: Real) -> None:
    """The misfit's ẑ = prox(z + σ(x̄ − Sc)), and with W*ẑ = ẑ + Sr the moves of z, x and the slope.

    W*ẑ has a further term −SS*ẑ, which is zero: z starts orthogonal to the maps, and stays so.
    `line` has r in rows 0 and 1, and room for two sums over the coils and for each coil's target.
    """
    primal, slope, dual, combined = step.primal, step.slope, step.misfit, work.combined
    maps, (_, coils, _, width) = tables.maps, primal.shape
    second = len(tables.used) > 1 and tables.used[1, i]
    tau, rho, gammas = step.tau, step.relaxation, step.misfit_weights
    plain, pushed, apart = 2 * width, 3 * width, coils * primal.shape[2] * width
    image = primal.shape[2] * width
    own, other = _row(combined, plane, 0, i), _row(combined, plane, 1, i)
    line[2:4] = 0
    for coil in range(coils):
        at, m = _row(primal, plane, coil, i), _map_row(maps, plane, 0, coil, i)
        for j in range(0, width, 8):
            prefetch(dual, at + image + j)
            prefetch(primal, at + image + j)
            prefetch(slope, at + image + j)
            x = load(primal, at + j) - TWO * tau * load(slope, at + j)
            x -= _times(load(maps, m + j), load(combined, own + j))
            if second:
                x -= _times(load(maps, m + apart + j), load(combined, other + j))
            target = load(dual, at + j) + step.sigma * x
            store(line, plain + j, load(line, plain + j) + x * x)
            store(line, pushed + j, load(line, pushed + j) + target * target)
            store(line, (4 + coil) * width + j, target)
    value = steep = moved = coupling = splat(ZERO)
    for j in range(0, width, 8):
        x, target = load(line, plain + j), load(line, pushed + j)
        weight = load_twice(gammas, _row(gammas, plane, 0, i) + (j >> 1))
        value += weight * root(x + swapped(x))
        store(line, pushed + j, weight / most(root(target + swapped(target)), weight))
    for coil in range(coils):
        at, m = _row(primal, plane, coil, i), _map_row(maps, plane, 0, coil, i)
        for j in range(0, width, 8):
            target = load(line, (4 + coil) * width + j) * load(line, pushed + j)
            z, old = load(dual, at + j), load(slope, at + j)
            moved += (target - z) * (target - z)
            store(dual, at + j, z + rho * (target - z))
            change = target - old + _times(load(maps, m + j), load(line, j))
            if second:
                change += _times(load(maps, m + apart + j), load(line, width + j))
            steep, coupling = steep + old * old, coupling + old * change
            store(primal, at + j, load(primal, at + j) - rho * tau * old)
            store(slope, at + j, old + rho * change)
    work.sums[0, i] += total(steep)
    work.sums[1, i] += total(moved)
    work.sums[2, i] += total(coupling)
    work.sums[3, i] += HALF * total(value)


@inlined
def _row(array: Real, first: int, second: int, i: int) -> int:
    """Where a row of an array of four axes starts."""
    return int(((first * array.shape[1] + second) * array.shape[2] + i) * array.shape[3])


@inlined
def _map_row(array: Real, first: int, second: int, third: int, i: int) -> int:
    """The same for five axes, of which the first may be shared."""
    count, sets, coils, rows, width = array.shape
    return int((((first * (count > 1) * sets + second) * coils + third) * rows + i) * width)


@inlined
def _band(bands: Real, layer: int, band: int) -> int:
    return int((layer * bands.shape[1] + band) * bands.shape[2] + APRON)


@inlined
def _times(a: Lanes, b: Lanes) -> Lanes:
    imaginary = imaginary_twice(b)
    return a * real_twice(b) + swapped(a) * blend(-imaginary, imaginary)


@inlined
def _turn(bands: Real, one: int, other: int, cosine: Lanes, sine: Lanes) -> None:
    p, q = load(bands, one), load(bands, other)
    store(bands, one, cosine * p + sine * q)
    store(bands, other, cosine * q - sine * p)
