// Updates an element to match new HTML while reusing its nodes, which preserves focus, scrolling, typed text and zoom.
"use strict";

function morph(element, html) {
  const template = document.createElement("template");
  template.innerHTML = html;
  const focused = element.contains(document.activeElement) ? document.activeElement : null;
  const plots = [...element.querySelectorAll(".js-plotly-plot")];
  morphChildren(element, template.content);
  for (const plot of plots) if (!plot.isConnected) Plotly.purge(plot);
  if (focused && focused !== document.activeElement) {
    (focused.isConnected ? focused : element).focus({ preventScroll: true });
  }
}

// A node with an id is reused only for the same id, so a button never switches to another trial.
function morphChildren(old, fresh) {
  const wanted = new Set([...fresh.children].map((child) => child.id));
  const named = new Map();
  for (const child of [...old.children].filter((child) => child.id)) {
    if (wanted.has(child.id)) named.set(child.id, child);
    else child.remove();
  }
  let at = old.firstChild;
  for (const child of [...fresh.childNodes]) {
    const kept = child.id ? named.get(child.id) : at && !at.id && at.nodeName === child.nodeName && at;
    while (kept && child.id && at && !at.id) at = removed(at);
    if (kept && kept === at) at = at.nextSibling;
    else old.insertBefore(kept || child, at);
    if (kept) morphNode(kept, child);
  }
  while (at) at = removed(at);
}

function removed(node) {
  const after = node.nextSibling;
  node.remove();
  return after;
}

function morphNode(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  } else if (fresh.classList.contains("plot")) {
    old.dataset.figure = fresh.dataset.figure;
    old.ariaLabel = fresh.ariaLabel;
  } else if (fresh.classList.contains("trade-offs")) {
    old.dataset.points = fresh.dataset.points; // trade_offs.js fills it, from this and the reader's choices
  } else {
    for (const name of old.getAttributeNames()) {
      if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    // Once the reader has changed a select element, it ignores its options' `selected` attributes.
    const chosen = fresh.dataset.choice && fresh.value;
    morphChildren(old, fresh);
    if (chosen && old.value !== chosen) old.value = chosen;
  }
}
