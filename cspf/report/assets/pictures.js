// From data URLs to grey levels, and from a stack of those to a cut through it.
// A picture is { width, height, levels }, with one byte a pixel, row by row.

const CACHE_BYTES = 300e6;
const cache = new Map(); // the one that was used longest ago comes first
let cachedBytes = 0;
const scratch = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });

async function decode(url) {
  const image = new Image();
  // Not image.decode(), which refuses when many pictures are asked for at once.
  await new Promise((onload, onerror) => Object.assign(image, { onload, onerror, src: url }));
  const { width, height } = image;
  Object.assign(scratch.canvas, { width, height });
  scratch.drawImage(image, 0, 0);
  const colours = scratch.getImageData(0, 0, width, height).data;
  const levels = new Uint8Array(width * height);
  for (let at = 0; at < levels.length; at++) levels[at] = colours[4 * at];
  return { width, height, levels };
}

// A layer's picture of a slice, at the current places of the other axes.
async function picture(layer, slicePlace) {
  const series = axes.slice(0, -1).reduce((at, axis) => at * axis.shown.length + axis.place, 0);
  const index = series * sliceAxis.shown.length + slicePlace;
  const key = `${layer.name} ${index}`;
  const found = cache.get(key) ?? (await decode(layer.urls[index]));
  if (!cache.delete(key)) cachedBytes += found.levels.length;
  cache.set(key, found);
  for (const [oldest, { levels }] of cache) {
    if (cachedBytes <= CACHE_BYTES) break;
    cache.delete(oldest);
    cachedBytes -= levels.length;
  }
  return found;
}

// One picture for each slice of a volume. Where slices are left out, the nearest stands in.
function stackOf(layer, volume) {
  const asked = [];
  return Promise.all(slicePlaces(volume).map((place) => (asked[place] ??= picture(layer, place))));
}

// The plane of `pane` through a point, which is in fractions because the pictures may be shrunk.
function cut(stack, pane, point) {
  const shape = [stack.length, stack[0].height, stack[0].width];
  const [width, height] = [shape[pane.across], shape[pane.down]];
  const voxel = point.map((fraction, axis) => cell(fraction, shape[axis]));
  const levels = new Uint8Array(width * height);
  for (let y = 0; y < height; y++) {
    voxel[pane.down] = pane.flipped[1] ? height - 1 - y : y;
    for (let x = 0; x < width; x++) {
      voxel[pane.across] = pane.flipped[0] ? width - 1 - x : x;
      levels[y * width + x] = stack[voxel[SLICE]].levels[voxel[ROW] * shape[COLUMN] + voxel[COLUMN]];
    }
  }
  return { width, height, levels };
}
