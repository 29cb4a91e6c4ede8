// All that this tab has chosen. The server keeps no choices, so tabs never meet, and a reload loses nothing.
import { byId } from "./parts.js";

const FORMS = ["question", "plan-form", "fit-form", "compare-form", "adjust-form"];

export const state = {};
// The files themselves, to send again if the server has made room for others. A reload forgets only these.
export const files = { source: null, export: null };

export function startAfresh(source, mode) {
  Object.assign(state, {
    source, mode,
    export: null,  // the key of the newer file that updates saved work
    choices: {}, change: {}, rows: null,
    series: null, model: {},
    common: {}, own: {},  // the limits for every series, and for single ones
    adjustments: [], clear: false, kept: [],
    shown: {},  // what was last asked of the plan, the fit and the backtest
    replaced: null,  // the other series' limits, until the tick for every series is undone or typed over
    forms: {}, isNew: true, isEverySeries: false, wasSaved: false,
  });
  for (const id of [...FORMS, "limits"]) byId(id).reset();
}

// The work that a new file replaces can be taken up again, in case that file was a slip.
let earlierFiles = {};

export function setAside() {
  sessionStorage.earlier = JSON.stringify(state);
  earlierFiles = { ...files };
}

export function takeUpAgain() {
  const earlier = JSON.parse(sessionStorage.earlier);
  sessionStorage.removeItem("earlier");
  startAfresh();
  Object.assign(state, earlier);
  Object.assign(files, { source: null, export: null }, earlierFiles);
}

export function remember() {
  sessionStorage.state = JSON.stringify(state);
}

export function recall() {
  return Object.assign(state, JSON.parse(sessionStorage.state ?? "{}")).source;
}

function keyOf(control) {
  return control.name === "method" ? `method:${control.value}` : control.name;
}

export function noteForms() {
  for (const id of FORMS) {
    const controls = [...byId(id).elements].filter(control => control.name);
    const values = controls.map(each => [keyOf(each), each.type === "checkbox" ? each.checked : each.value]);
    state.forms[id] = { ...state.forms[id], ...Object.fromEntries(values) };
  }
  remember();
}

export function fillForms() {
  for (const id of FORMS) {
    for (const control of byId(id).elements) {
      const value = state.forms[id]?.[keyOf(control)];
      if (value !== undefined) control[control.type === "checkbox" ? "checked" : "value"] = value;
    }
  }
}

export function limitControls() {
  return [...byId("limits").elements].filter(control => control.name);
}

// Those of the series in view, unless there is only one or they are set for all.
export function limitsInView() {
  if (byId("every-series").parentElement.hidden || state.isEverySeries || state.series === null) return state.common;
  if (!Object.hasOwn(state.own, state.series)) state.own = { ...state.own, [state.series]: {} };
  return state.own[state.series];
}

// A limit for every series replaces those of single ones, so that the box shows what is in force.
export function setLimit(name, value) {
  const limits = limitsInView();
  limits[name] = value;
  state.replaced = null;
  for (const own of limits === state.common ? Object.values(state.own) : []) delete own[name];
}

export function setForEverySeries(isEverySeries) {
  if (!isEverySeries) {
    Object.assign(state, { isEverySeries, own: state.replaced ?? state.own, replaced: null });
    return;
  }
  const typed = Object.entries(limitsInView()).filter(([, value]) => value !== "");
  const others = Object.entries(state.own).filter(([series]) => series !== state.series);
  const replaced = structuredClone(Object.fromEntries(others));
  state.isEverySeries = true;
  for (const [name, value] of typed) setLimit(name, value);
  state.replaced = replaced;
}

export function question() {
  const { model, common, own, adjustments, clear, kept, mode } = state;
  const controls = Object.fromEntries(new FormData(byId("question")));
  return { ...controls, ...common, ...model, own, adjustments, clear, kept, launch: mode === "launch" };
}
