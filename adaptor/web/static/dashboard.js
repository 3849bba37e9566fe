// Keeps the page up to date, and sends the operator's actions. The server writes all the HTML.
"use strict";

(() => {
  const REFRESH_MS = 700;
  const TIMEOUT_MS = 15000;
  const byId = (id) => document.getElementById(id);
  const view = new URLSearchParams(location.search);
  const digests = new Map();
  let latestRequest = 0;
  let lastUpdate = new Date();
  let pendingAction;

  // The token is not a cookie, so a request from another site cannot carry it.
  function request(path, options = {}) {
    const token = sessionStorage.getItem("token");
    return fetch(path, { ...options, headers: { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) } });
  }

  async function errorMessage(response) {
    const { detail } = await response.json().catch(() => ({}));
    return detail ?? `The dashboard answered with status ${response.status}.`;
  }

  function warn(problem) {
    const text = problem && `${problem} This page is from ${lastUpdate.toLocaleTimeString()}; the run may go on.`;
    byId("lost").hidden = !text;
    if (byId("lost").textContent !== text) byId("lost").textContent = text;
  }

  async function fetchParts() {
    try {
      const query = `${view}&seen=${[...digests.values()].join(".")}`;
      const response = await request(`view?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (response.ok) return { parts: await response.json() };
      return response.status === 401 ? { locked: true } : { problem: await errorMessage(response) };
    } catch (error) {
      return { problem: "The dashboard's server does not answer." };
    }
  }

  async function refresh() {
    const sequence = ++latestRequest;
    const { parts, locked = false, problem = "" } = await fetchParts();
    if (sequence !== latestRequest || isPressed()) return;
    if (problem) return warn(problem);
    if (locked && byId("sign-in").hidden) setTimeout(() => byId("token").focus());
    byId("sign-in").hidden = !locked;
    byId("wrong-token").hidden = !(locked && sessionStorage.getItem("token"));
    warn(locked && byId("state") ? "The dashboard asks for its token." : "");
    if (locked) return;
    for (const { id, digest, html } of parts) {
      morph(byId(id), html);
      digests.set(id, digest);
    }
    lastUpdate = new Date();
    showTradeOffs();
    drawPlots();
  }

  async function poll() {
    try {
      if (!document.hidden) await refresh();
    } finally {
      setTimeout(poll, REFRESH_MS);
    }
  }

  function choose(choices) {
    for (const [key, value] of Object.entries(choices)) {
      if (value === null) view.delete(key);
      else view.set(key, value);
    }
    history.replaceState(null, "", `?${view}`);
    digests.clear(); // fetch every part again, so that a select element is reset even if its part is unchanged
    refresh();
  }

  function act(body, question, button) {
    // The page keeps updating behind the dialog, so the action carries the state that the operator saw.
    const action = { body, precondition: byId("state").dataset.precondition };
    if (!question) return send(action);
    pendingAction = action;
    byId("question").textContent = question;
    Object.assign(byId("yes"), { textContent: button.textContent, className: button.className });
    byId("ask").showModal();
  }

  // Called by the click itself: the dialog's close event can come after the next question has opened.
  function answer(yes) {
    if (!byId("ask").open) return;
    byId("ask").close();
    if (yes) send(pendingAction);
  }

  async function send({ body, precondition }) {
    const tell = announce("Sent. Waiting for the run to take it…");
    try {
      const query = new URLSearchParams({ precondition, ...(view.has("study") && { study: view.get("study") }) });
      const options = { method: "POST", headers: { "Content-Type": "application/json" }, body };
      const response = await request(`api/actions?${query}`, options);
      if (response.ok) tell((await response.json()).outcome, "done");
      else tell(`${response.status < 500 ? "Refused: " : ""}${await errorMessage(response)}`, "refused");
    } catch (error) {
      tell("The dashboard's server did not answer. The journal will show whether the action arrived.", "refused");
    }
    refresh();
  }

  function submit(form, button) {
    const action = JSON.parse(form.dataset.action);
    const filled = (selector) => [...form.querySelectorAll(selector)].filter((field) => field.value !== "");
    const valueOf = (field) => (field.type === "number" ? field.valueAsNumber : JSON.parse(field.value));
    const values = filled("[data-parameter]").map((field) => [JSON.parse(field.dataset.parameter), valueOf(field)]);
    if (action.configuration) action.configuration = Object.fromEntries(values);
    for (const field of filled("[data-field]")) action[field.dataset.field] = valueOf(field);
    if ("exploitation" in action) values.push(["exploitation", action.exploitation]);
    const question = [form.dataset.ask, ...values.map(([name, value]) => `${name} = ${value}`)].join("\n");
    act(JSON.stringify(action), question, button);
  }

  async function download(link) {
    const tell = announce("Preparing the file…");
    try {
      const response = await request(link.href);
      if (!response.ok) return tell(await errorMessage(response), "refused");
      const href = URL.createObjectURL(await response.blob());
      Object.assign(document.createElement("a"), { href, download: link.dataset.download }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
      tell(`Your browser has ${link.dataset.download}.`, "done");
    } catch (error) {
      tell("The server did not answer.", "refused");
    }
  }

  addEventListener("click", (event) => {
    const control = event.target.closest("button, a[data-download]");
    if (!control || control.ariaDisabled === "true") return;
    // The second click of a double click would hit what the first one revealed: a dialog's button, or another job.
    if (event.detail > 1 && !control.dataset.view) return event.preventDefault();
    if (control.id === "yes" || control.id === "no") answer(control.id === "yes");
    if (control.dataset.view) choose(JSON.parse(control.dataset.view));
    if (control.dataset.action) act(control.dataset.action, control.dataset.ask, control);
    if (control.dataset.download) {
      event.preventDefault();
      download(control);
    }
  });

  // A held Enter key would click repeatedly.
  addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());

  addEventListener("change", ({ target }) => {
    const key = target.dataset.choice;
    if (key === "search") choose({ search: JSON.parse(target.value), trials: null });
    else if (key) choose({ across: JSON.parse(byId("across").value), up: JSON.parse(byId("up").value) });
  });

  addEventListener("submit", (event) => {
    event.preventDefault();
    if (event.target.dataset.action) return submit(event.target, event.target.querySelector("button"));
    sessionStorage.setItem("token", byId("token").value.trim());
    event.target.reset();
    refresh();
  });

  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  addEventListener("DOMContentLoaded", poll);
})();
