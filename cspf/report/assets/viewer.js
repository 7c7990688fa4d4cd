// The buttons and sliders beside the image, and the start of the viewer.

function onClick(button, action) {
  button.addEventListener("click", (event) => {
    // After a click with the mouse, Space is for the film and not for this button again.
    if (event.detail) button.blur();
    action();
  });
  return button;
}

function onSlide(slider, action) {
  slider.addEventListener("input", () => action(Number(slider.value)));
  return slider;
}

function addSlider(parent, name, action) {
  const label = add(byId(parent), "label", { className: "slider", textContent: name });
  const slider = add(label, "input", { id: `axis-${name.toLowerCase()}`, type: "range", min: 0 });
  add(label, "output");
  return onSlide(slider, action);
}

// Text is replaced only when it changes: a click is lost if its target goes away during the press.
function showText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function showSlider(slider, value, text, max = slider.max) {
  Object.assign(slider, { max, value });
  showText(slider.nextElementSibling, text);
}

function showControls() {
  layers.forEach(({ button }, at) => button.setAttribute("aria-pressed", at === state.layer));
  for (const axis of movingAxes) {
    showSlider(axis.slider, axis.place, placeOf(axis), axis.shown.length - 1);
  }
  for (const [name, value] of Object.entries(state.contrast)) {
    showSlider(byId(name), value, `${Math.round(100 * value)}%`);
  }
  if (player.film) {
    showText(byId("play"), player.playing ? "Pause" : "Play");
    showSlider(byId("speed"), player.film.rate, `${player.film.rate} fps`);
  }
  byId("three-planes").setAttribute("aria-pressed", state.threePlanes);
  byId("crosshair").hidden = byId("pointing").hidden = !state.threePlanes;
  for (const [axis, slider] of state.threePlanes ? crosshairSliders : []) {
    const [index, count] = [crosshairVoxel()[axis], currentVolume().shape[axis]];
    showSlider(slider, index, `${index + 1} of ${count}`, count - 1);
  }
  showText(byId("zoom"), `${Math.round(100 * zoom.factor)}%`);
  byId("pan").setAttribute("aria-pressed", zoom.dragPans);
  stage.classList.toggle("panning", zoom.dragPans);
}

layers.forEach((layer, number) => {
  const button = add(byId("layers"), "button", { textContent: layer.label });
  layer.button = onClick(button, () => change({ layer: number }));
});
for (const axis of movingAxes) {
  axis.slider = addSlider("axes", axis.label, (place) => moveByHand(axis, place));
}
const crosshairSliders = Object.entries({ Row: ROW, Column: COLUMN }).map(([name, axis]) => [
  axis,
  addSlider("crosshair", name, (index) => moveCrosshair(axis, index)),
]);
onClick(byId("three-planes"), () => change({ threePlanes: !state.threePlanes }));

for (const name of Object.keys(FIRST_WINDOW)) {
  onSlide(byId(name), (value) => setContrast({ [name]: value }));
}
onClick(byId("reset"), () => setContrast(FIRST_WINDOW));

for (const { label } of films) add(byId("series"), "option", { textContent: label });
byId("series").addEventListener("change", ({ target }) => {
  player.film = films[target.selectedIndex];
  showControls();
});
onClick(byId("play"), () => setPlaying(!player.playing));
onSlide(byId("speed"), (rate) => {
  player.film.rate = rate;
  showControls();
});

onClick(byId("zoom-in"), () => zoomBy(ZOOM_STEP));
onClick(byId("zoom-out"), () => zoomBy(1 / ZOOM_STEP));
onClick(byId("fit"), resetZoom);
onClick(byId("pan"), () => {
  zoom.dragPans = !zoom.dragPans;
  showControls();
});

byId("film").hidden = byId("playing").hidden = !films.length;
byId("series").hidden = films.length < 2;
byId("three-planes").hidden = !content.volumes.length;
byId("stepping").hidden = !movingAxes.length;
byId("subset").textContent = content.subset;
byId("loss").textContent = content.remark;
document.addEventListener("keydown", onKey);
listenToDrags();
listenToWheel();
refresh();
