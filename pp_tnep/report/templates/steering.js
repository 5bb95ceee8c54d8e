// Moves a map by keys, by Ctrl and the wheel, and by two fingers. The plain wheel and one finger stay with the page.
"use strict";
// `move(factor, about, shift)` scales the view about a point and then shifts it, both in pixels from the top left.
function steer(map, move, reset) {
  const KEY_ZOOM = 1.5, KEY_SHIFT = 0.2;
  const inMap = ({ clientX, clientY }) => {
    const { left, top } = map.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };

  map.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const size = [map.clientWidth, map.clientHeight];
    const factor = { "+": KEY_ZOOM, "=": KEY_ZOOM, "-": 1 / KEY_ZOOM }[event.key];
    const way = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (event.key === "0") reset();
    else if (factor || way) move(factor ?? 1, size.map((side) => side / 2), size.map((side, axis) => KEY_SHIFT * side * (way?.[axis] ?? 0)));
    else return;
    event.preventDefault();
  });
  // Plotly swallows the click that would give the focus.
  map.addEventListener("pointerdown", () => map.focus({ preventScroll: true }), true);
  // Zoom keys also serve the map that is only pointed at.
  document.addEventListener("keydown", (event) => {
    const isFree = !map.contains(event.target) && !event.target.matches("input[type=search], select");
    if (isFree && ["+", "=", "-"].includes(event.key) && map.matches(":hover")) map.dispatchEvent(new KeyboardEvent("keydown", {
      key: event.key, ctrlKey: event.ctrlKey, metaKey: event.metaKey, altKey: event.altKey,
    }));
  });

  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // a pinch on a touchpad comes with ctrlKey too
    event.preventDefault();
    move(Math.exp(-Math.max(-40, Math.min(40, event.deltaY)) / 100), inMap(event), [0, 0]);
  }, { passive: false });

  let last = null;
  const grip = ({ touches }) => {
    if (touches.length !== 2) return null;
    const [a, b] = [...touches].map(inMap);
    return { at: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], span: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
  };
  const pinch = (event) => {
    const now = grip(event);
    if (now && event.cancelable) event.preventDefault();
    if (now && last) move(now.span / last.span, last.at, now.at.map((value, axis) => value - last.at[axis]));
    last = now;
  };
  map.addEventListener("touchstart", (event) => {
    event.stopPropagation(); // or Plotly would drag the map with one finger
    // On the target, since a label that is redrawn under a finger no longer passes events up.
    event.target.addEventListener("touchmove", pinch, { passive: false });
    if ((last = grip(event))) event.preventDefault();
  }, { capture: true, passive: false });
}
