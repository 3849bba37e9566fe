// Whether a control or a plot is being pressed. An update would then move it from under the pointer, or cut a drag short.
"use strict";

const isPressed = (() => {
  let pressed = false;
  const on = (type, listener) => addEventListener(type, listener, { capture: true, passive: true });
  on("pointerdown", ({ button, target }) => (pressed = button === 0 && Boolean(target.closest?.("button, a, summary, .plot"))));
  // A menu, or another window, can swallow the release.
  for (const type of ["pointerup", "pointercancel", "contextmenu"]) on(type, () => (pressed = false));
  on("pointermove", ({ buttons }) => (pressed &&= buttons !== 0));
  return () => pressed;
})();
