// Draws each .plot from its data-figure: those on screen first, and one at a time, so that the page stays responsive.
"use strict";

const drawPlots = (() => {
  const drawn = new WeakMap();
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
  };
  // On a touch screen, a finger that meets a plot should scroll the page.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  let busy = false;

  function isNear(plot) {
    const { top, bottom } = plot.getBoundingClientRect();
    return bottom > -200 && top < innerHeight + 200;
  }

  function next() {
    const stale = [...document.querySelectorAll(".plot")].filter(
      (plot) => !plot.closest("details:not([open])") && drawn.get(plot) !== plot.dataset.figure,
    );
    return stale.find(isNear) ?? stale.find((plot) => !drawn.has(plot));
  }

  async function draw(plot) {
    drawn.set(plot, plot.dataset.figure);
    const { data, layout } = JSON.parse(plot.dataset.figure);
    plot.style.height = `${layout.height}px`;
    // While uirevision stays the same, so do the reader's zoom and hidden lines.
    const uirevision = [plot.id, layout.xaxis.title.text, layout.yaxis.title.text].join();
    await Plotly.react(plot, data, { ...layout, dragmode, uirevision }, config);
  }

  async function drawAll() {
    if (busy || !window.Plotly) return;
    busy = true;
    try {
      for (let plot; !isPressed() && (plot = next()); await new Promise(setTimeout)) await draw(plot);
    } finally {
      busy = false;
    }
  }

  for (const type of ["scroll", "toggle", "load"]) addEventListener(type, drawAll, { capture: true, passive: true });
  addEventListener("pointerup", () => setTimeout(drawAll), true);
  // Plotly resizes a plot, but keeps the room that its legend took at the old width.
  let width = innerWidth;
  addEventListener("resize", () => {
    if (width === innerWidth || !window.Plotly) return;
    width = innerWidth;
    for (const plot of document.querySelectorAll(".plot")) if (drawn.delete(plot)) Plotly.purge(plot);
    drawAll();
  });
  document.getElementById("plotly")?.addEventListener("load", drawAll);
  drawAll();
  return drawAll;
})();
