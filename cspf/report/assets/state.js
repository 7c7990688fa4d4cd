// What the page holds, and what the reader has chosen to see of it.
// cspf/report/viewer.py and planes.py describe the content.

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const stage = byId("stage");
const FIRST_WINDOW = { window: 1, level: 0.5 };
const [SLICE, ROW, COLUMN] = [0, 1, 2]; // the axes of a stack of pictures

// An axis's `place` is an index into `shown`, the numbers of the images that the page holds.
const axes = content.axes.map((axis) => ({ ...axis, place: 0 }));
const sliceAxis = axes.at(-1);
sliceAxis.place = Math.floor(sliceAxis.shown.length / 2);
// Slices first, then echoes, and so on outwards.
const movingAxes = axes.filter((axis) => axis.count > 1).reverse();

const state = {
  layer: 0,
  contrast: { ...FIRST_WINDOW },
  threePlanes: content.volumes.length > 0,
  // As fractions of the picture, since slabs may be turned differently.
  crosshair: { [ROW]: 0.5, [COLUMN]: 0.5 },
};

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function clamp(value, least, most) {
  return Math.min(Math.max(value, Number(least)), Number(most));
}

// Which of `count` equal cells holds a fraction of their whole length.
function cell(fraction, count) {
  return clamp(Math.floor(fraction * count), 0, count - 1);
}

function currentVolume() {
  return content.volumes.findLast(({ first }) => first <= sliceAxis.shown[sliceAxis.place]);
}

// The crosshair's voxel in the current volume, as (slice, row, column).
function crosshairVoxel() {
  const { first, shape } = currentVolume();
  const inPlane = [ROW, COLUMN].map((axis) => cell(state.crosshair[axis], shape[axis]));
  return [sliceAxis.shown[sliceAxis.place] - first, ...inPlane];
}

// The centre of that voxel, as fractions of the volume.
function crosshairPoint() {
  const { shape } = currentVolume();
  return crosshairVoxel().map((index, axis) => (index + 0.5) / shape[axis]);
}

// For each slice of a volume, the place of the nearest of its slices that the page holds.
function slicePlaces({ first, shape }) {
  const { shown } = sliceAxis;
  let place = shown.findIndex((number) => number >= first);
  return Array.from({ length: shape[SLICE] }, (_, index) => {
    const [here, next] = [shown[place] - first, shown[place + 1] - first];
    if (next < shape[SLICE] && next - index < index - here) place += 1;
    return place;
  });
}

function moveCrosshair(axis, index) {
  const volume = currentVolume();
  const within = clamp(index, 0, volume.shape[axis] - 1);
  if (axis === SLICE) sliceAxis.place = slicePlaces(volume)[within];
  else state.crosshair[axis] = (within + 0.5) / volume.shape[axis];
  refresh();
}

function move(axis, place) {
  axis.place = clamp(place, 0, axis.shown.length - 1);
  refresh();
}

function change(values) {
  Object.assign(state, values);
  refresh();
}

function setContrast(values) {
  for (const [name, value] of Object.entries(values)) {
    state.contrast[name] = clamp(value, byId(name).min, byId(name).max);
  }
  refresh();
}
