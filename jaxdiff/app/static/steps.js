// What this tab has chosen, and the steps that follow from it. The server keeps no choices, so tabs never meet.
import { keepingPlace } from "./grid.js";
import { byId, clear, fail, fill, working } from "./parts.js";
import { Gone, ask, send } from "./server.js";

const DEPENDS_ON_READING = ["answer", "panel", "fit", "compare", "download"];

export const state = { brought: null, source: null, choices: {}, change: {}, rows: null, series: null, model: {} };

export async function bring(brought) {
  if (brought.size > document.body.dataset.mostBytes) {
    const limit = Number(document.body.dataset.mostBytes).toLocaleString("en");
    return fail("upload", `${brought.name} is over the limit of ${limit} bytes. Save the part you need as a smaller file.`);
  }
  const source = await working("upload", signal => send(brought, signal));
  if (source) await begin(source, brought);
}

export function begin(source, brought = null, choices = {}) {
  Object.assign(state, { brought, source, choices, change: {}, rows: null, series: null, model: {} });
  byId("question").reset();
  clear("check");
  reveal({ source: true, pasted: brought?.isPasted });
  return correct({});
}

export async function correct(change) {
  clear(...DEPENDS_ON_READING);
  byId("code").replaceChildren();
  // A change that was overtaken before the server had answered still counts.
  state.change = { ...state.change, ...change };
  const reply = await request("check", "check", { change: state.change, rows: state.rows });
  const facts = reply?.facts;
  reveal({ data: facts, sales: facts?.kind === "new", panel: facts?.series > 1 });
  reveal({ cohorts: facts?.cohorts, series: !facts?.cohorts });
  if (!reply) return;
  Object.assign(state, { choices: reply.choices, change: {} });
  sessionStorage.reading = JSON.stringify({ source: state.source, choices: state.choices });
  fill(reply.controls);
  // The server starts on the answer while the browser draws the grid.
  const answered = facts && answer();
  await new Promise(resume => setTimeout(resume));
  keepingPlace(() => fill(reply.parts));
  if (!facts) return;
  byId("question").elements.horizon.placeholder = facts.horizon;
  suitMethods(facts.cohorts);
  await answered;
}

// Cohorts and ordinary series have different models.
function suitMethods(areCohorts) {
  if (byId("fit-form").elements.model.value.startsWith("retention") === areCohorts) return;
  byId("fit-form").elements.model.value = areCohorts ? "retention" : "bass";
  byId("fit-form").dispatchEvent(new Event("change", { bubbles: true }));
  const ticked = areCohorts ? ["retention", "retention-ageing", "damped-trend"] : ["auto", "bass", "damped-trend"];
  for (const box of byId("compare-form").elements.method) box.checked = ticked.includes(box.value);
  byId("compare-form").querySelector("details").open = areCohorts;
}

export async function answer({ withPanel = true } = {}) {
  const usesModel = Boolean(state.model.model);
  byId("automatic").hidden = !usesModel;
  for (const control of document.querySelectorAll("[data-automatic]")) control.disabled = usesModel;
  byId("code").replaceChildren();
  if (withPanel) clear("panel");
  if (await show("answer") && !byId("panel").children.length) await show("panel");
}

export async function show(part, details) {
  const reply = await request(part, part, details);
  if (reply) fill(reply.parts);
  return Boolean(reply);
}

export function request(part, view, details = {}) {
  const question = { ...Object.fromEntries(new FormData(byId("question"))), ...state.model };
  return working(part, async (signal, onProgress) => {
    const attempt = () => {
      const { source, choices, series } = state;
      return ask(view, { source, choices, series, question, ...details }, signal, onProgress);
    };
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof Gone && state.brought)) throw error;
      state.source = await send(state.brought, signal);
      return attempt();
    }
  });
}

function reveal(conditions) {
  for (const [need, isMet] of Object.entries(conditions)) {
    for (const element of document.querySelectorAll(`[data-needs=${need}]`)) element.hidden = !isMet;
  }
}
