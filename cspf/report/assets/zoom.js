// Zoom and pan. A point is (slice, row, column) in fractions of the stack, so all panes share it.

const MOST_ZOOM = 16;
const ZOOM_STEP = Math.SQRT2;
const zoom = { factor: 1, centre: [0.5, 0.5, 0.5], dragPans: false };

function setZoom(factor, centre) {
  const margin = 0.5 / factor; // the image never leaves its pane
  zoom.factor = factor;
  zoom.centre = centre.map((fraction) => clamp(fraction, margin, 1 - margin));
  refresh();
}

function resetZoom() {
  zoom.dragPans = false;
  setZoom(1, zoom.centre);
}

// The point that stays in place when nothing else is pointed at.
function zoomAnchor() {
  return state.threePlanes ? crosshairPoint() : [...zoom.centre];
}

function zoomBy(ratio, anchor = zoomAnchor()) {
  const factor = clamp(zoom.factor * ratio, 1, MOST_ZOOM);
  const nearer = zoom.factor / factor;
  setZoom(factor, anchor.map((fixed, axis) => fixed + (zoom.centre[axis] - fixed) * nearer));
}

// `point`, moved along the screen by fractions of the size that the pane's image has without zoom.
function shifted(point, pane, offsets) {
  const moved = [...point];
  [pane.across, pane.down].forEach((axis, side) => {
    moved[axis] += ((pane.flipped[side] ? -1 : 1) * offsets[side]) / zoom.factor;
  });
  return moved;
}

// The inverse: how far right of and below the middle of the pane a point is drawn.
function offsetsOf(point, pane) {
  return [pane.across, pane.down].map(
    (axis, side) => (pane.flipped[side] ? -1 : 1) * (point[axis] - zoom.centre[axis]) * zoom.factor,
  );
}

function pan(pane, offsets) {
  setZoom(zoom.factor, shifted(zoom.centre, pane, offsets));
}

// The point under the pointer. At right angles to the pane it is that of `zoomAnchor`.
function pointAt(event, { pane, fit }) {
  const { left, top, width, height } = fit.getBoundingClientRect();
  const offsets = [(event.clientX - left) / width - 0.5, (event.clientY - top) / height - 0.5];
  return Object.assign(shifted(zoom.centre, pane, offsets), {
    [pane.through]: zoomAnchor()[pane.through],
  });
}
