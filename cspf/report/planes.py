"""How each plane lies on the screen: its proportions, its letters, and the cuts through a volume.

The page holds one picture for each slice, already turned to its usual view. Stacked, these have the
axes (slice, row, column), and the browser cuts the other two planes of a volume from that stack.
"""

from typing import Any

import numpy as np

from cspf.formats.write.display import View, pixel_size, radiological_view
from cspf.formats.write.space import Coordinates, Pose, stacks, voxel_size
from cspf.mri.result import Images
from cspf.report.summary import PLANE_NAMES, UPRIGHT

SLICE, ROW, COLUMN = range(3)
UNORIENTED_NAMES = ("Slice", "Through the row", "Through the column")
MINOR_DIRECTION = 0.35  # a component of a direction from which it earns a second letter


def slice_pane(images: Images, turn: View, pose: Pose | None) -> dict[str, Any]:
    """The pane that shows a slice's own picture. `_pane` describes the keys."""
    return _pane(SLICE, _extents(images, turn, 1), _directions(turn, pose))


def volumes(images: Images, turns: list[View], planes: list[Pose] | None) -> list[dict[str, Any]]:
    """The 3D volumes of a scan: the `first` slice, the `shape` of the stack, and its two `cuts`.

    Slabs that continue one another make one volume. Otherwise each slab is a volume of its own.
    A 2D scan has none, since its slices may have gaps or be of different moments.
    """
    slabs, depth = images.magnitude.shape[4:6]
    if depth == 1:
        return []
    if slabs > 1 and len(set(turns)) == 1 and len(stacks(images)) == 1:
        depth *= slabs
    found = []
    for first in range(0, len(turns), depth):
        turn = turns[first]
        extents = _extents(images, turn, depth)
        directions = _directions(turn, planes[first] if planes else None)
        found.append(
            {
                "first": first,
                "shape": [depth, *turn.order(*images.magnitude.shape[6:])],
                "cuts": [_pane(through, extents, directions) for through in (ROW, COLUMN)],
            }
        )
    return found


def _extents(images: Images, turn: View, depth: int) -> Coordinates:
    """The lengths of a stack along (slice, row, column): in mm, or else in voxels."""
    thickness = (voxel_size(images) or (1.0,))[0]
    counts = (depth, *turn.order(*images.magnitude.shape[6:]))
    return np.array([thickness, *pixel_size(images, turn)], np.float64) * counts


def _directions(turn: View, pose: Pose | None) -> Coordinates | None:
    """The LPS directions in which a stack's slice, row and column numbers grow."""
    if pose is None:
        return None
    right, down = turn.screen(pose.directions)
    return np.array([pose.directions[2], down, right])


def _pane(through: int, extents: Coordinates, directions: Coordinates | None) -> dict[str, Any]:
    """How to show the plane at right angles to a stack's axis `through`.

    `across` and `down` are the stack's axes along the screen, and `flipped` says for each whether
    it runs backwards. `aspect` is the width over the height. `letters` are those at the left, the
    right, the top and the bottom, and there are none if the orientation is unknown.
    """
    y, x = (axis for axis in (SLICE, ROW, COLUMN) if axis != through)
    view, name, letters = View(), UNORIENTED_NAMES[through], []
    if directions is not None:
        own = directions[[x, y, through]]
        if through != SLICE:
            view = radiological_view(own)
        right, below = view.screen(own)
        letters = [_letters(side) for side in (-right, right, -below, below)]
        normal = np.abs(own[2])
        name = "oblique " * bool(normal.max() < UPRIGHT) + PLANE_NAMES[int(normal.argmax())]
    down, across = view.order(y, x)
    return {
        "name": name.capitalize(),
        "through": through,
        "across": across,
        "down": down,
        "flipped": [view.column_step < 0, view.row_step < 0],
        "aspect": float(extents[across] / extents[down]),
        "letters": letters,
    }


def _letters(direction: Coordinates) -> str:
    """The sides of the patient that an LPS direction points to, the nearest first."""
    return "".join(
        ("RL", "AP", "FH")[axis][int(direction[axis] > 0)]
        for axis in np.argsort(-np.abs(direction))
        if abs(direction[axis]) > MINOR_DIRECTION
    )
