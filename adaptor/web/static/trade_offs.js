// Plots the trials on the two metrics that the reader chooses, and lists their Pareto front. It needs no server.
"use strict";

const showTradeOffs = (() => {
  const LABEL_DISTANCE = 0.07; // as a fraction of an axis
  const UNBOXED_ROWS = 12;
  const shown = new WeakMap();

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children); // a string becomes a text node, and never markup
    return made;
  }

  // From the best on x to the best on y. Equal points do not dominate each other.
  function paretoFront(points, x, y) {
    const loss = (point, axis) => axis.sign * point.values[axis.index];
    const front = [];
    for (const point of [...points].sort((a, b) => loss(a, x) - loss(b, x) || loss(a, y) - loss(b, y))) {
      const last = front.at(-1);
      const equal = last && [x, y].every((axis) => loss(point, axis) === loss(last, axis));
      if (!last || equal || loss(point, y) < loss(last, y)) front.push(point);
    }
    return front;
  }

  // A trial's number, unless it would overlap the one before it.
  function labels(front, measured, axes) {
    const ranges = axes.map(({ index }) => {
      const values = measured.map((point) => point.values[index]);
      return { index, span: Math.max(...values) - Math.min(...values) };
    });
    let last;
    const isClose = (point) => ranges.every(({ index, span }) => Math.abs(point.values[index] - last.values[index]) <= LABEL_DISTANCE * span);
    return front.map((point) => (point.trial === null || (last && isClose(point)) ? "" : `${(last = point).trial}`));
  }

  function figure({ layout, traces }, measured, front, x, y) {
    const onFront = new Set(front);
    const members = {
      others: measured.filter((point) => point.trial !== null && !point.excluded && !onFront.has(point)),
      excluded: measured.filter((point) => point.excluded),
      baselines: measured.filter((point) => point.trial === null),
      front,
    };
    const tip = (point) => [point.tip, ...[x, y].map((axis) => `${axis.title}: ${point.shown[axis.index]}`)].join("<br>");
    const data = Object.entries(traces).map(([name, trace]) => ({
      ...trace,
      uid: name,
      x: members[name].map((point) => point.values[x.index]),
      y: members[name].map((point) => point.values[y.index]),
      hovertext: members[name].map(tip),
      text: name === "front" ? labels(front, measured, [x, y]) : [],
    }));
    for (const [name, axis] of Object.entries({ xaxis: x, yaxis: y })) {
      layout[name].title.text = `${axis.title} (${axis.sign > 0 ? "lower" : "higher"} is better)`;
      if (measured[0]?.shown[axis.index].endsWith("%")) layout[name].tickformat = ".3~%";
    }
    return { data, layout };
  }

  function row(id, point, axes) {
    const name = element("td", {}, element("b", {}, point.name), " ", element("small", { className: "muted" }, point.note));
    const values = axes.map((axis) => {
      const cell = element("td", { className: "n" }, point.shown[axis.index]);
      cell.dataset.label = axis.label;
      return cell;
    });
    const how = point.command ? element("code", {}, point.command) : element("span", {}, point.instead);
    const controls = element("div", { className: "row" }, how);
    if (point.action) {
      const button = element("button", { id: `${id}-propose`, ariaLabel: `Propose: ${point.name}` }, "Propose");
      Object.assign(button.dataset, { action: JSON.stringify(point.action), ask: point.ask });
      controls.append(button);
    }
    return element("tr", { id }, name, ...values, element("td", {}, controls));
  }

  function summary(points, measured, front) {
    if (!front.length) return "No completed trial has a value for both metrics.";
    const missing = points.filter((point) => !measured.has(point));
    const trials = missing.filter((point) => point.trial !== null).length;
    return [
      `It has ${front.length} of the ${measured.size} points.`,
      trials ? `Not drawn, for lack of a value: ${trials} ${trials > 1 ? "trials" : "trial"}.` : "",
      missing.length > trials ? "The baseline has not been measured on both metrics." : "",
    ].join(" ");
  }

  function show(view) {
    const source = JSON.parse(view.dataset.points);
    const chosen = (name) => Number(view.querySelector(`[name="${name}"]`).value);
    const axes = ["x", "y"].map((name) => ({ ...source.metrics[chosen(name)], index: chosen(name), sign: chosen(`${name}-sign`) }));
    const measured = source.points.filter((point) => axes.every((axis) => point.values[axis.index] !== null));
    const front = paretoFront(measured.filter((point) => !point.excluded), ...axes);
    view.querySelector(".plot").dataset.figure = JSON.stringify(figure(source, measured, front, ...axes));
    view.querySelector(".summary").textContent = summary(source.points, new Set(measured), front);
    view.querySelectorAll("th.n").forEach((heading, place) => (heading.textContent = axes[place].label));
    view.querySelector(".scroll").className = `scroll ${front.length > UNBOXED_ROWS ? "boxed" : "paged"}`;
    const idOf = (point) => `${view.id}-${point.trial ?? `baseline-${source.points.indexOf(point)}`}`;
    morphChildren(view.querySelector("tbody"), element("tbody", {}, ...front.map((point) => row(idOf(point), point, axes))));
    shown.set(view, view.dataset.points);
  }

  function showAll() {
    for (const view of document.querySelectorAll(".trade-offs")) if (shown.get(view) !== view.dataset.points) show(view);
    drawPlots();
  }

  addEventListener("change", ({ target }) => {
    const view = target.closest(".trade-offs");
    if (!view) return;
    const direction = view.querySelector(`[name="${target.name}-sign"]`);
    if (direction) direction.value = JSON.parse(view.dataset.points).metrics[target.value].sign;
    show(view);
    drawPlots();
  });

  showAll();
  return showAll;
})();
