// Draws the state: a figure for each layer, and in it a frame for each plane.

const SIDES = ["left", "right", "top", "bottom"];
const layers = content.layers.map(buildLayer);
let drawing = false;
let outdated = false;

function buildLayer(layer) {
  const figure = add(stage, "figure", { id: `layer-${layer.name}` });
  const caption = add(figure, "figcaption");
  const panes = add(figure, "div", { className: "panes" });
  const classes = content.volumes.length ? ["frame", "frame cut", "frame cut"] : ["frame"];
  const frames = classes.map((className) => buildFrame(add(panes, "div", { className })));
  return { ...layer, figure, caption, frames };
}

function buildFrame(element) {
  const fit = add(add(element, "div", { className: "port" }), "div", { className: "fit" });
  return {
    element,
    fit,
    canvas: add(fit, "canvas"),
    cross: add(fit, "div", { className: "cross" }),
    name: add(element, "span", { className: "name" }),
    letters: SIDES.map((side) => add(element, "span", { className: side })),
    pane: null, // what it was last drawn as
  };
}

function placeOf(axis) {
  return `${axis.shown[axis.place] + 1} of ${axis.count}`;
}

// Call this after any change. What is on the screen stays until all of its successor is decoded.
async function refresh() {
  showControls();
  outdated = true;
  if (drawing) return;
  drawing = true;
  stage.setAttribute("aria-busy", true);
  try {
    while (outdated) {
      outdated = false;
      await draw();
    }
  } finally {
    drawing = false;
    stage.setAttribute("aria-busy", false);
  }
}

// Hidden layers are drawn too, since paper shows them all. Only the chosen one gets three planes.
async function draw() {
  // The state may change during the wait, so whatever labels these pictures is read before it.
  const chosen = layers[state.layer];
  const places = movingAxes.map((axis) => `${axis.label.toLowerCase()} ${placeOf(axis)}`);
  const slicePane = content.panes[sliceAxis.place];
  const volume = state.threePlanes ? currentVolume() : null;
  const point = volume && crosshairPoint();
  const [stack, ...slices] = await Promise.all([
    volume && stackOf(chosen, volume),
    ...layers.map((layer) => picture(layer, sliceAxis.place)),
  ]);

  layers.forEach((layer, number) => {
    const three = layer === chosen && volume !== null;
    const greys = greysOf(layer);
    layer.figure.classList.toggle("chosen", layer === chosen);
    layer.figure.classList.toggle("three", three);
    layer.caption.textContent = [layer.label, ...places].join(", ");
    (three ? [slicePane, ...volume.cuts] : [slicePane]).forEach((pane, at) => {
      paint(layer.frames[at].canvas, at ? cut(stack, pane, point) : slices[number], greys);
      arrange(layer.frames[at], pane, point);
    });
  });
}

// The grey on the screen for each stored level. The window doesn't apply to the phase.
function greysOf(layer) {
  const { window, level } = state.contrast;
  const windowed = (stored) => 255 * (((stored / 255) ** 2 * content.top - level) / window + 0.5);
  return Uint8ClampedArray.from({ length: 256 }, (_, stored) =>
    layer.name === "phase" ? stored : windowed(stored),
  );
}

function paint(canvas, { width, height, levels }, greys) {
  const image = new ImageData(width, height);
  const data = image.data.fill(255);
  for (let at = 0; at < levels.length; at++) {
    data[4 * at] = data[4 * at + 1] = data[4 * at + 2] = greys[levels[at]];
  }
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function arrange(frame, pane, point) {
  frame.pane = pane;
  frame.fit.style.setProperty("--aspect", pane.aspect);
  frame.name.textContent = pane.name;
  const letters = pane.letters.length ? pane.letters : ["", "", "", "orientation unknown"];
  frame.letters.forEach((span, side) => (span.textContent = letters[side]));

  const [x, y] = offsetsOf([0.5, 0.5, 0.5], pane);
  frame.canvas.style.transform = `translate(${100 * x}%, ${100 * y}%) scale(${zoom.factor})`;
  if (!point) return;
  const [left, top] = offsetsOf(point, pane).map((offset) => `${50 + 100 * offset}%`);
  Object.assign(frame.cross.style, { left, top });
}
