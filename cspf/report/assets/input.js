// The pointer, the wheel and the keys.

const CLICK_PIXELS = 4; // a press that moves less is a click
const DRAG_PIXELS = 300; // a drag this long changes the window or level by the first white level
const WHEEL_NOTCH = 40; // a touchpad sends many small turns, which add up to one step
const PAN_STEP = 0.1; // of the pane, for each key press
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// The frame that an event happened in, once it has been drawn.
function frameOf(event) {
  const frames = layers.flatMap((layer) => layer.frames);
  return frames.find(({ element, pane }) => pane && element.contains(event.target));
}

function pointCrosshair(event, frame) {
  const point = pointAt(event, frame);
  const { shape } = currentVolume();
  for (const axis of [frame.pane.across, frame.pane.down]) {
    moveCrosshair(axis, cell(point[axis], shape[axis]));
  }
}

function listenToDrags() {
  let drag = null;
  stage.addEventListener("pointerdown", (event) => {
    if (event.button > 1 || !event.isPrimary) return;
    if (event.button === 1) event.preventDefault(); // the browser would start to scroll
    drag = {
      x: event.clientX,
      y: event.clientY,
      frame: frameOf(event),
      pans: zoom.dragPans || event.shiftKey || event.button === 1,
      contrast: { ...state.contrast },
      centre: zoom.centre,
      moved: false,
    };
    stage.setPointerCapture(event.pointerId);
  });
  stage.addEventListener("pointermove", (event) => {
    if (!drag || !event.isPrimary) return;
    const [x, y] = [event.clientX - drag.x, event.clientY - drag.y];
    drag.moved ||= Math.hypot(x, y) >= CLICK_PIXELS;
    if (!drag.moved) return;
    if (!drag.pans) {
      const { window, level } = drag.contrast;
      setContrast({ window: window + x / DRAG_PIXELS, level: level + y / DRAG_PIXELS });
    } else if (drag.frame) {
      const { width, height } = drag.frame.fit.getBoundingClientRect();
      if (!width || !height) return; // another layer was chosen during the drag
      setZoom(zoom.factor, shifted(drag.centre, drag.frame.pane, [-x / width, -y / height]));
    }
  });
  stage.addEventListener("pointerup", (event) => {
    if (drag?.frame && !drag.moved && state.threePlanes) pointCrosshair(event, drag.frame);
    drag = null;
  });
  // The browser has taken the touch for scrolling, so it wasn't meant for the window.
  stage.addEventListener("pointercancel", () => {
    if (drag) setContrast(drag.contrast);
    drag = null;
  });
  stage.addEventListener("dblclick", () => setContrast(FIRST_WINDOW));
}

function listenToWheel() {
  let turned = 0;
  const onWheel = (event) => {
    const frame = frameOf(event);
    // Some browsers report the wheel as sideways while shift is held.
    let turn = event.deltaY || (event.shiftKey ? event.deltaX : 0);
    if (event.deltaMode !== WheelEvent.DOM_DELTA_PIXEL) turn *= WHEEL_NOTCH;
    // A pinch on a touchpad arrives as the wheel with Ctrl.
    if (event.ctrlKey || event.metaKey) {
      event.preventDefault();
      zoomBy(ZOOM_STEP ** clamp(-turn / WHEEL_NOTCH, -1, 1), frame && pointAt(event, frame));
      return;
    }
    const axis = (event.shiftKey && movingAxes[1]) || movingAxes[0];
    if (!axis) return;
    event.preventDefault();
    turned += turn;
    if (Math.abs(turned) < WHEEL_NOTCH) return;
    const [step, through] = [Math.sign(turned), frame?.pane.through ?? SLICE];
    turned = 0;
    if (axis !== sliceAxis || through === SLICE) moveByHand(axis, axis.place + step);
    else moveCrosshair(through, crosshairVoxel()[through] + step);
  };
  stage.addEventListener("wheel", onWheel, { passive: false });
}

// What a key does, or nothing if it is left to the browser or to the control that has the focus.
function actionOf({ key, shiftKey, repeat, target }) {
  if (key in ARROWS) {
    if (target.matches("input, select")) return null;
    const [x, y] = ARROWS[key];
    if (shiftKey) return () => pan(content.panes[sliceAxis.place], [x * PAN_STEP, y * PAN_STEP]);
    const axis = (x && movingAxes[1]) || movingAxes[0];
    return axis && (() => moveByHand(axis, axis.place + x + y));
  }
  if (key === " ") {
    if (!player.film || target.matches("button, select")) return null;
    return () => repeat || setPlaying(!player.playing);
  }
  if (layers[Number(key) - 1]) return () => change({ layer: Number(key) - 1 });
  return {
    "+": () => zoomBy(ZOOM_STEP),
    "=": () => zoomBy(ZOOM_STEP),
    "-": () => zoomBy(1 / ZOOM_STEP),
    0: resetZoom,
    r: () => setContrast(FIRST_WINDOW),
  }[key.toLowerCase()];
}

function onKey(event) {
  const { top, bottom } = byId("viewer").getBoundingClientRect();
  if (event.ctrlKey || event.metaKey || event.altKey || bottom < 0 || top > innerHeight) return;
  const action = actionOf(event);
  if (!action) return;
  event.preventDefault();
  action();
}
