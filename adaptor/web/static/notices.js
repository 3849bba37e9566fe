// Shows the outcomes of the operator's requests. Overlapping requests share the box, so that none hides a refusal.
"use strict";

// Shows `waiting`, and returns the function that tells the outcome.
const announce = (() => {
  const FADING_MS = 10000;
  const box = document.getElementById("outcome");
  let notices = [];
  let fading;

  function show() {
    const kind = ["refused", "waiting"].find((kind) => notices.some((each) => each.kind === kind)) ?? "done";
    Object.assign(box, { hidden: false, className: kind });
    document.getElementById("outcome-text").textContent = notices.map((each) => each.text).join("\n");
    clearTimeout(fading);
    if (kind === "done") fading = setTimeout(() => (box.hidden = true), FADING_MS);
  }

  document.getElementById("dismiss").addEventListener("click", () => {
    notices = notices.filter((each) => each.kind === "waiting");
    box.hidden = true;
  });

  return (waiting) => {
    const notice = { text: waiting, kind: "waiting" };
    notices = [...notices.filter((each) => each.kind === "waiting"), notice];
    show();
    return (text, kind) => {
      Object.assign(notice, { text, kind });
      show();
    };
  };
})();
