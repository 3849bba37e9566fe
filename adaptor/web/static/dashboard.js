// Keeps the page up to date, and sends the operator's actions. The server writes all the HTML.
"use strict";

(() => {
  const REFRESH_MS = 700;
  const PATIENCE_MS = 15000;
  const byId = (id) => document.getElementById(id);
  const view = new URLSearchParams(location.search);
  const digests = new Map();
  let asked = 0;
  let heard = new Date();
  let fading;
  let inQuestion;

  // The token is in no cookie, so no other page's request can carry it.
  function request(path, options = {}) {
    const token = sessionStorage.getItem("token");
    return fetch(path, { ...options, headers: { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) } });
  }

  async function complaint(response) {
    const { detail } = await response.json().catch(() => ({}));
    return detail ?? `The dashboard answered with status ${response.status}.`;
  }

  function warn(text) {
    byId("lost").hidden = !text;
    if (byId("lost").textContent !== text) byId("lost").textContent = text;
  }

  async function refresh() {
    const turn = ++asked;
    try {
      const query = `${view}&seen=${[...digests.values()].join(".")}`;
      const response = await request(`view?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
      const parts = response.ok ? await response.json() : [];
      if (turn !== asked) return;
      const locked = response.status === 401;
      if (locked && byId("sign-in").hidden) setTimeout(() => byId("token").focus());
      byId("sign-in").hidden = !locked;
      byId("wrong-token").hidden = !(locked && sessionStorage.getItem("token"));
      for (const { id, digest, html } of parts) {
        morph(byId(id), html);
        digests.set(id, digest);
      }
      heard = new Date();
      warn(response.ok || locked ? "" : await complaint(response));
      drawPlots();
    } catch (error) {
      if (turn !== asked) return;
      warn(`The dashboard's server does not answer. This page is from ${heard.toLocaleTimeString()}; the run may go on.`);
    }
  }

  async function follow() {
    if (!document.hidden) await refresh();
    setTimeout(follow, REFRESH_MS);
  }

  function choose(choices) {
    for (const [key, value] of Object.entries(choices)) {
      if (value === null) view.delete(key);
      else view.set(key, value);
    }
    history.replaceState(null, "", `?${view}`);
    refresh();
  }

  function tell(text, kind) {
    clearTimeout(fading);
    Object.assign(byId("outcome"), { hidden: false, className: kind });
    byId("outcome-text").textContent = text;
    if (kind === "done") fading = setTimeout(() => (byId("outcome").hidden = true), 10000);
  }

  function act(body, question, button) {
    if (!question) return send(body);
    inQuestion = body;
    byId("question").textContent = question;
    Object.assign(byId("yes"), { textContent: button.textContent, className: button.className });
    byId("ask").showModal();
  }

  // Called by the click itself: the dialog's close event can come after the next question has opened.
  function answer(yes) {
    if (!byId("ask").open) return;
    byId("ask").close();
    if (yes) send(inQuestion);
  }

  async function send(body) {
    tell("Sent. Waiting for the run to take it…", "waiting");
    try {
      const study = view.has("study") ? `?${new URLSearchParams({ study: view.get("study") })}` : "";
      const options = { method: "POST", headers: { "Content-Type": "application/json" }, body };
      const response = await request(`api/actions${study}`, options);
      if (response.ok) tell((await response.json()).outcome, "done");
      else tell(`${response.status < 500 ? "Refused: " : ""}${await complaint(response)}`, "refused");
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
    const question = [form.dataset.ask, ...values.map(([name, value]) => `${name} = ${value}`)].join("\n");
    act(JSON.stringify(action), question, button);
  }

  async function download(link) {
    tell("Preparing the file…", "waiting");
    const response = await request(link.href).catch(() => null);
    if (!response?.ok) return tell(response ? await complaint(response) : "The server did not answer.", "refused");
    const href = URL.createObjectURL(await response.blob());
    Object.assign(document.createElement("a"), { href, download: link.dataset.download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
    tell(`Your browser has ${link.dataset.download}.`, "done");
  }

  addEventListener("click", (event) => {
    const control = event.target.closest("button, a[data-download]");
    if (!control || control.ariaDisabled === "true") return;
    if (control.id === "yes" || control.id === "no") answer(control.id === "yes");
    if (control.id === "dismiss") byId("outcome").hidden = true;
    if (control.dataset.view) choose(JSON.parse(control.dataset.view));
    if (control.dataset.action) act(control.dataset.action, control.dataset.ask, control);
    if (control.dataset.download) {
      event.preventDefault();
      download(control);
    }
  });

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

  addEventListener("DOMContentLoaded", follow);
})();
