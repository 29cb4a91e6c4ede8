// From a file to its answer, and the controls that suit it.
import { keepingPlace } from "./grid.js";
import { byId, clear, fail, fill, working } from "./parts.js";
import { Gone, ask, send } from "./server.js";
import { files, fillForms, limitControls, limitsInView, noteForms, question, remember, setAside, startAfresh, state } from "./state.js";

const DEPENDS_ON_READING = ["answer", "panel", "plan", "fit", "compare", "download"];
// The example's predecessors are the three household goods, which share a unit.
const EXAMPLE_LAUNCH = {
  choices: { series: ["room_air_conditioners", "color_televisions", "clothes_dryers"] },
  forms: { question: { "first sales": 2030, horizon: 8, margin: 30, "leftover cost": 10 } },
  common: { "lowest ceiling": "20,000", "highest ceiling": "60,000" },
};

let facts = null;  // about the data, once they are read
let isAsSaved = false;  // whether saved work is open, and unchanged

export const hasSavedWork = () => Boolean(facts?.saved || state.export || state.wasSaved);

// `brought` is a File or an example's name.
export async function bring(brought, mode = "growth") {
  const source = await upload(brought);
  if (!source) return;
  if (facts) setAside();
  Object.assign(files, { source: brought, export: null });
  await begin(source, mode);
}

export function begin(source, mode = "growth") {
  startAfresh(source, mode);
  if (mode === "subscriptions" && files.source instanceof File) state.choices = { cohorts: true };
  if (mode === "launch" && typeof files.source === "string") Object.assign(state, structuredClone(EXAMPLE_LAUNCH));
  return start();
}

// The work as it stands is saved and opened again, so that the update keeps this month's forecast on record.
export async function update(file) {
  const key = await upload(file);
  if (!key) return;
  if (facts && !isAsSaved) {
    const made = await fileFrom("upload", "work");
    const work = made && new File([made], `forecast-before-${file.name.replace(/\.\w+$/, "")}.jaxdiff`);
    const source = work && await upload(work);
    if (!source) return;
    files.source = Object.assign(work, { isMadeHere: true });
    startAfresh(source, "growth");
  }
  files.export = file;
  state.export = key;
  await start();
}

export async function leaveExport({ asNewData }) {
  if (asNewData) {
    Object.assign(files, { source: files.export, export: null });
    return begin(state.export);
  }
  state.export = null;
  await start();
}

export async function fileFrom(part, view) {
  const reply = await request(part, view);
  return reply && new File([Uint8Array.from(atob(reply.file.content), letter => letter.charCodeAt(0))], reply.file.name);
}

function upload(brought) {
  if (brought.size > document.body.dataset.mostBytes) {
    const limit = Number(document.body.dataset.mostBytes).toLocaleString("en");
    scrollTo(0, 0);
    return fail("upload", `${brought.name} is over the limit of ${limit} bytes. Save the part you need as a smaller file.`);
  }
  return working("upload", signal => send(brought, signal));
}

export async function start() {
  const shown = state.shown;
  facts = null;
  clear("check");
  suitControls();
  scrollTo(0, 0);
  // So that Tab goes on from the top, and not from the button that brought the file.
  document.querySelector("h1").focus();
  await correct({});
  for (const [part, details] of Object.entries(facts ? shown : {})) showAndRemember(part, details);
}

export async function correct(change) {
  clear(...DEPENDS_ON_READING);
  byId("code").replaceChildren();
  // A change that was overtaken before the server had answered still counts.
  Object.assign(state, { change: { ...state.change, ...change }, shown: {} });
  const reply = await request("check", "check", { change: state.change, rows: state.rows });
  facts = reply?.facts;
  if (reply) {
    Object.assign(state, { choices: reply.choices, change: {} });
    fill(reply.controls);
    if (facts && state.isNew) takeDefaults();
    fillForms();
    remember();
  }
  suitControls();
  if (!reply) return;
  // The server starts on the answer while the browser draws the grid.
  const answered = facts && answer();
  await new Promise(resume => setTimeout(resume));
  keepingPlace(() => fill(reply.parts));
  await answered;
}

function takeDefaults() {
  state.isNew = false;
  if (state.mode === "launch") state.forms.question = { "first sales": facts.nextPeriod, ...state.forms.question };
  if (!facts.saved) return;
  const { form: { own, ...form }, series, kept } = facts.saved;
  const common = Object.fromEntries(limitControls().map(({ name }) => [name, form[name] ?? ""]));
  Object.assign(state, { mode: "growth", forms: { question: form }, common, own, series, kept });
}

function suitControls() {
  const isLaunch = state.mode === "launch";
  const isAutomatic = !state.model.model && facts?.saved?.isAutomatic !== false;
  const hasOrders = ["new", "cumulative"].includes(facts?.kind);
  const conditions = {
    source: true, earlier: sessionStorage.earlier, data: facts, madeHere: files.source?.isMadeHere,
    launch: isLaunch, existing: !isLaunch,
    sales: facts?.kind === "new", levels: facts?.kind !== "new",
    panel: facts?.series > 1 && !isLaunch,
    cohorts: facts?.cohorts, series: !facts?.cohorts,
    drivers: facts?.drivers && !isLaunch, wantsDrivers: state.mode === "drivers",
    automatic: isAutomatic, ownModel: state.model.model,
    orders: hasOrders, money: hasOrders || (facts?.cohorts && isAutomatic),
  };
  for (const element of document.querySelectorAll("[data-needs]")) {
    element.hidden = !element.dataset.needs.split(" ").every(need => conditions[need]);
  }
  if (!facts) return;
  byId("question").elements.horizon.placeholder = facts.horizon;
  byId("period").textContent = facts.period;
  document.querySelector("[data-date]").placeholder = facts.cohorts ? "the next period" : facts.nextPeriod;
  suitMethods();
  showLimits();
}

function suitMethods() {
  for (const element of document.querySelectorAll("[data-method]")) {
    element.hidden = !facts.methods.includes(element.dataset.method);
    (element.querySelector("input") ?? element).disabled = element.hidden;
  }
  const models = byId("fit-form").elements.model;
  if (models.selectedOptions[0].hidden) models.value = [...models.options].find(option => !option.hidden).value;
  byId("purpose").textContent = `${models.selectedOptions[0].title}.`;
}

export function showLimits() {
  byId("every-series").checked = state.isEverySeries;
  document.querySelector("[data-subject]").textContent = state.isEverySeries ? "every series" : state.series;
  const limits = limitsInView();
  for (const control of limitControls()) {
    if (control.value !== String(limits[control.name] ?? "")) control.value = limits[control.name] ?? "";
    control.dataset.empty ??= control.placeholder;
    const common = limits !== state.common && state.common[control.name];
    control.placeholder = common ? `${common}, as for all` : control.dataset.empty;
  }
}

// A button for each entry of one of the state's lists, which removes it.
function showRemovable(list, inWords) {
  byId(list).replaceChildren(...state[list].map((entry, place) => {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: `${inWords(entry)} ✕` });
    button.ariaLabel = `Remove: ${inWords(entry)}`;
    Object.assign(button.dataset, { remove: list, place });
    return button;
  }));
}

export async function answer({ withPanel = true } = {}) {
  noteForms();
  suitControls();
  showRemovable("adjustments", ({ change, series, start, reason }) => [change, series, start, reason].filter(Boolean).join(", "));
  showRemovable("kept", futures => Object.entries(futures).map(([name, text]) => `${name.replace("future:", "")} ${text}`).join(", "));
  byId("code").replaceChildren();
  if (withPanel) clear("panel");
  const reply = await show("answer");
  isAsSaved = Boolean(reply?.isAsSaved);
  if (!reply) return;
  state.series = reply.series;
  remember();
  showLimits();
  if (!byId("panel").children.length) await show("panel");
}

export async function show(part, details) {
  const reply = await request(part, part, details);
  if (reply) fill(reply.parts);
  return reply;
}

export function showAndRemember(part, details) {
  state.shown[part] = details;
  noteForms();
  return show(part, details);
}

function request(part, view, details = {}) {
  const asked = question();
  return working(part, async (signal, onProgress) => {
    const attempt = () => {
      const { source, choices, series } = state;
      return ask(view, { source, export: state.export, choices, series, question: asked, ...details }, signal, onProgress);
    };
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof Gone && files.source)) throw error;
      state.source = await send(files.source, signal);
      if (files.export && state.export) state.export = await send(files.export, signal);
      return attempt();
    }
  });
}
