"""A plan's error and lesion contrast against scan time, as inline SVG."""

from collections.abc import Callable, Sequence
from html import escape

from cspf.plan.result import Entry, Plan
from cspf.plan.space import fraction_text

WIDTH, HEIGHT = 480, 290
LEFT, RIGHT, TOP, BOTTOM = 46, 466, 12, 250
_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)


def plan_charts(plan: Plan) -> str:
    """The two charts, side by side."""
    return _chart(plan, "Image error", "less is better", lambda entry: entry.error) + _chart(
        plan, "Contrast that lesions keep", "more is better", lambda entry: entry.lesion_contrast
    )


def short_name(entry: Entry) -> str:
    """A usual protocol by its acceleration factors, such as R 3 × 2, or else as PF 6/8."""
    step, across = (entry.settings[f"acceleration_factor{axis}"] for axis in ("", "_3d"))
    if step * across == 1:
        return f"PF {fraction_text(entry.settings['partial_fourier'])}"
    return f"R {step} × {across}" if across > 1 else f"R {step}"


def _chart(plan: Plan, title: str, hint: str, figure: Callable[[Entry], float]) -> str:
    curves = {
        "default": (plan.default, *plan.default_curve),
        "planned": (plan.chosen, *plan.curve),
    }
    every = [*plan.usual, *curves["default"], *curves["planned"]]
    across = _ticks([100 / entry.acceleration for entry in every])
    up = _ticks([100 * figure(entry) for entry in every])

    def x_of(percent: float) -> float:
        return round(LEFT + (percent - across[0]) / (across[-1] - across[0]) * (RIGHT - LEFT), 1)

    def y_of(percent: float) -> float:
        return round(BOTTOM + (percent - up[0]) / (up[-1] - up[0]) * (TOP - BOTTOM), 1)

    def place(entry: Entry) -> tuple[float, float]:
        return x_of(100 / entry.acceleration), y_of(100 * figure(entry))

    def dot(entry: Entry, kind: str, radius: int) -> str:
        x, y = place(entry)
        tip = escape(f"{entry.description}: {figure(entry):.1%}")
        return (
            f'<circle class="{kind}" cx="{x}" cy="{y}" r="{radius}"><title>{tip}</title></circle>'
        )

    parts = [
        f'<path class="grid" d="M{LEFT} {y_of(tick)}H{RIGHT}"/>'
        f'<text x="{LEFT - 5}" y="{y_of(tick) + 4}" text-anchor="end">{tick:g}%</text>'
        for tick in up
    ]
    parts += [
        f'<text x="{x_of(tick)}" y="{BOTTOM + 16}" text-anchor="middle">{tick:g}%</text>'
        for tick in across
    ]
    parts.append(
        f'<text x="{RIGHT}" y="{HEIGHT - 6}" text-anchor="end">of the full scan\'s time</text>'
    )
    for kind, entries in curves.items():
        points = " ".join(f"{x},{y}" for x, y in sorted(map(place, entries)))
        parts.append(f'<polyline class="{kind}" points="{points}"/>')
        parts += [dot(entry, kind, 3) for entry in entries]
    for entry in plan.usual:
        x, y = place(entry)
        name = f'<text x="{x}" y="{y - 8}" text-anchor="middle">{short_name(entry)}</text>'
        parts.append(dot(entry, "usual", 4) + name)
    parts.append(dot(plan.chosen, "planned chosen", 7))
    return (
        f"<figure><figcaption><b>{title}</b>, {hint}</figcaption>"
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title} by scan time">'
        f"{''.join(parts)}</svg></figure>"
    )


def _ticks(values: Sequence[float]) -> list[float]:
    """About six round values that enclose the others."""
    low, high = min(values), max(values)
    step = next((step for step in _STEPS if 6 * step >= high - low), _STEPS[-1])
    return [round(step * n, 2) for n in range(int(low // step), int(high // step + 2))]
