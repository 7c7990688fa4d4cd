"""The report of `cspf plan`: one page without a script, with everything in it."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from cspf.findings import notes_of, warnings_of
from cspf.formats.write.display import grey_levels, white_level
from cspf.formats.write.fields import one_line
from cspf.mri.arrays import Mask, Real
from cspf.plan.result import Entry, Plan
from cspf.report.page import ASSETS
from cspf.report.pictures import Packing, data_url
from cspf.report.plan_charts import plan_charts, short_name
from cspf.report.viewer import DIFFERENCE_GAIN
from cspf.version import __version__

# The lesions are a tenth of the tissue's brightness, and this gain makes them plain.
_LESION_GAIN = 10


def write_plan_report(plan: Plan, names: Sequence[str], path: Path) -> None:
    """Write the page. `names` are those of the inputs."""
    chosen, default = plan.chosen, plan.default
    warnings = [*plan.warnings, *warnings_of(plan.findings)]
    text = {
        "name": one_line(", ".join(names), 300),
        "description": chosen.description,
        "mood": "bad" if warnings else "good" if plan.held_out else "caution",
        "basis": plan.basis,
        "acceleration": f"{chosen.acceleration:.2f}",
        "time": f"{1 / chosen.acceleration:.0%}",
        "error": f"{chosen.error:.2%}",
        "default_error": f"{default.error:.2%}",
        "contrast": f"{chosen.lesion_contrast:.0%}",
        "default_contrast": f"{default.lesion_contrast:.0%}",
        "version": __version__,
    }
    entries = (chosen, *plan.others, default, *plan.usual)
    slices = [f"Planned on {name}: error {error:.2%}." for name, error in plan.planned_on]
    slices += [f"Held out {name}: error {error:.2%}." for name, error in plan.held_out]
    markup = {
        "style": "".join((ASSETS / name).read_text("utf-8") for name in ("page.css", "plan.css")),
        "warnings": _list(warnings),
        "charts": plan_charts(plan),
        "rows": "".join(_row(plan, entry) for entry in entries),
        "layers": _layers(plan, entries),
        "notes": _list([*slices, *plan.notes, *notes_of(plan.findings)]),
    }
    page = Template((ASSETS / "plan.html").read_text("utf-8")).substitute(
        markup, **{key: escape(value) for key, value in text.items()}
    )
    # A file name that isn't valid Unicode arrives with surrogates in it.
    path.write_bytes(page.encode(errors="replace"))


def _list(sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(one_line(sentence, 2000))}</li>" for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def _label(plan: Plan, entry: Entry) -> str:
    usual = any(entry is one for one in plan.usual)
    return f"Usual: {short_name(entry)}" if usual else entry.label


def _row(plan: Plan, entry: Entry) -> str:
    figures = (
        f"{entry.acceleration:.2f}",
        f"{1 / entry.acceleration:.1%}",
        f"{entry.error:.2%}",
        f"{entry.lesion_contrast:.0%}",
    )
    name = f"{escape(_label(plan, entry))}<small>{escape(entry.description)}</small>"
    return f'<tr><th scope="row">{name}</th>{"".join(f"<td>{one}</td>" for one in figures)}</tr>'


def _layers(plan: Plan, entries: Sequence[Entry]) -> str:
    """A radio button, its label and its pictures for each pattern. The style shows the chosen."""
    full, white = plan.full_picture, white_level(plan.full_picture)
    shape = f"aspect-ratio: {full.shape[1]} / {full.shape[0] * plan.aspect:.6g}"

    def picture(plane: Real, caption: str) -> str:
        url = data_url(grey_levels(np.abs(plane), white), Packing())
        return _figure(f'<img src="{url}" alt="" style="{shape}">', caption)

    lesions = _LESION_GAIN * (full - plan.plain_picture)
    layers = [("Full scan", picture(full, "From all samples") + picture(lesions, "The lesions"))]
    for entry in entries:
        caption = f"Difference from the full scan × {DIFFERENCE_GAIN}"
        pictures = picture(entry.picture, f"At acceleration {entry.acceleration:.2f}")
        pictures += picture(DIFFERENCE_GAIN * (entry.picture - full), caption)
        layers.append((_label(plan, entry), pictures + _mask_figure(entry.cells)))
    return "".join(
        f'<input type="radio" name="layer" id="layer-{number}"{" checked" * (number == 1)}>'
        f'<label for="layer-{number}">{escape(label)}</label><div>{pictures}</div>'
        for number, (label, pictures) in enumerate(layers)
    )


def _mask_figure(cells: Mask) -> str:
    """Lines are drawn for each frame, side by side, and points for the first frame."""
    lines = cells.shape[2] == 1
    plane = cells[:, :, 0].T if lines else cells[0]
    caption = "Acquired, ky down" + ", frames across" * (lines and len(cells) > 1)
    url = data_url(np.asarray(plane * 255, np.uint8), Packing())
    return _figure(f'<img class="{"lines" if lines else "points"}" src="{url}" alt="">', caption)


def _figure(image: str, caption: str) -> str:
    return f"<figure><figcaption>{caption}</figcaption>{image}</figure>"
