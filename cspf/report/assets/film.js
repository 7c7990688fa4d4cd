// Plays one axis in a loop.

const films = content.films.map((each) => ({ ...each, axis: axes[each.axis] }));
const player = { film: films[0], playing: false, request: 0, shownAt: 0 };
// Milliseconds. Without it, jitter would hold back a frame that is due at this very screen refresh.
const EARLY = 2;

function setPlaying(playing) {
  cancelAnimationFrame(player.request);
  player.playing = playing;
  player.shownAt = performance.now();
  if (playing) player.request = requestAnimationFrame(advance);
  showControls();
}

// A slow computer plays more slowly, and skips no frame.
function advance(now) {
  player.request = requestAnimationFrame(advance);
  const { axis, rate } = player.film;
  const interval = 1000 / rate;
  const late = now - player.shownAt - interval;
  if (drawing || late < -EARLY) return;
  player.shownAt = late < interval ? now - late : now;
  move(axis, (axis.place + 1) % axis.shown.length);
}

// Choosing a frame by hand stops the film. Choosing another slice doesn't.
function moveByHand(axis, place) {
  if (axis === player.film?.axis) setPlaying(false);
  move(axis, place);
}
