// What each control does.
import { onCellChosen } from "./grid.js";
import { byId, clear, fail } from "./parts.js";
import { files, noteForms, recall, remember, setForEverySeries, setLimit, state, takeUpAgain } from "./state.js";
import {
  answer, begin, bring, correct, fileFrom, hasSavedWork, leaveExport, show, showAndRemember, showLimits, start, update,
} from "./steps.js";

const TYPING_MILLISECONDS = 60;
const COPIED_MILLISECONDS = 1500;

function on(type, selector, act) {
  document.addEventListener(type, event => {
    const element = event.target.closest?.(selector);
    if (element) act(element, event);
  });
}

function save(file) {
  const link = Object.assign(document.createElement("a"), { download: file.name, href: URL.createObjectURL(file) });
  link.click();
  URL.revokeObjectURL(link.href);
}

const valuesOf = form => Object.fromEntries(new FormData(form));

// Bringing data
function bringPasted(text) {
  if (text.trim()) bring(Object.assign(new File([text], "pasted.txt"), { isMadeHere: true }));
}
on("change", "[type=file]", input => {
  const [file] = input.files;
  input.value = "";  // so that the same file can be chosen again once it is edited
  if (file) return input.dataset.mode ? bring(file, input.dataset.mode) : update(file);
});
on("click", "[data-example]", button => bring(button.dataset.example, button.dataset.mode));
on("change", "#example", select => select.value && bring(select.value));
on("input", "#paste", (area, event) => {
  byId("read-pasted").hidden = !area.value;
  if (event.inputType === "insertFromPaste") bringPasted(area.value);
});
on("click", "#read-pasted", () => bringPasted(byId("paste").value));
document.addEventListener("dragover", event => event.preventDefault());
document.addEventListener("drop", event => {
  const [file] = event.dataTransfer.files;
  if (!file) return;
  event.preventDefault();
  const mode = event.target.closest?.(".card, .drop")?.querySelector("[data-mode]").dataset.mode;
  if (!mode && hasSavedWork() && !file.name.endsWith(".jaxdiff")) update(file);
  else bring(file, mode);
});
on("click", "#back", () => {
  takeUpAgain();
  start();
});
on("click", "[data-leave-export]", button => leaveExport({ asNewData: button.dataset.leaveExport === "as-new" }));

// Checking how they were read
function makeChange(json) {
  byId("menu").close();
  correct(JSON.parse(json));
}
function valueOf(control) {
  if (control.tagName === "SELECT") return JSON.parse(control.value);
  return control.type === "number" && control.value ? Number(control.value) : control.value;
}
onCellChosen(async (cell, openMenu) => {
  await show("corrections", cell);
  openMenu();
});
on("click", "[data-change]", button => makeChange(button.dataset.change));
on("submit", ".filter", form => makeChange(form.elements.change.value));
on("change", "[data-keyword]", control => correct({ [control.dataset.keyword]: valueOf(control) }));
on("click", "#more-rows", button => {
  state.rows = button.dataset.rows;
  correct({});
});

// The answer
let typing;
function answerSoon() {
  noteForms();
  // A plan that was made for other settings must not stand beside the new answer.
  delete state.shown.plan;
  clear("plan");
  clearTimeout(typing);
  byId("answer").ariaBusy = "true";
  typing = setTimeout(answer, TYPING_MILLISECONDS);
}
on("input", "#question, [form=question]", answerSoon);
on("input", "#limits [name]", control => {
  setLimit(control.name, control.value);
  answerSoon();
});
on("change", "#every-series", box => {
  setForEverySeries(box.checked);
  showLimits();
  answerSoon();
});
on("click", "#overview a", (link, event) => {
  event.preventDefault();
  state.series = link.textContent;
  const wasTotal = byId("question").elements.total.checked;
  byId("question").elements.total.checked = false;
  byId("step-answer").scrollIntoView();
  byId("answer-title").focus({ preventScroll: true });
  answer({ withPanel: wasTotal });
});
on("click", "[data-model], #automatic", button => {
  state.model = JSON.parse(button.dataset.model ?? "{}");
  byId("step-answer").scrollIntoView();
  answer();
});
on("click", "#keep", () => {
  const typed = [...byId("futures").querySelectorAll("input")].filter(control => control.value.trim());
  if (!typed.length) return byId("futures").querySelector("input").focus();
  state.kept.push(Object.fromEntries(typed.map(control => [control.name, control.value])));
  for (const control of typed) control.value = "";
  answerSoon();
});
on("submit", "#adjust-form", form => {
  const { own, ...adjustment } = valuesOf(form);
  const isForOne = own && !form.elements.own.parentElement.hidden && !byId("question").elements.total.checked;
  state.adjustments.push({ ...adjustment, series: isForOne ? state.series : null });
  form.reset();
  answer();
});
on("click", "[data-remove]", ({ dataset }) => {
  state[dataset.remove].splice(dataset.place, 1);
  answer();
});
on("click", "#clear-adjustments", () => {
  state.clear = true;
  answer();
});

// Plans and models
on("input", "#plan-form, #fit-form, #compare-form, #adjust-form", noteForms);
on("change", "#fit-form", form => { byId("purpose").textContent = `${form.elements.model.selectedOptions[0].title}.`; });
on("submit", "#plan-form", form => showAndRemember("plan", { plan: valuesOf(form) }));
on("submit", "#fit-form", form => showAndRemember("fit", { fit: valuesOf(form) }));
on("submit", "#compare-form", form => {
  showAndRemember("compare", { methods: new FormData(form).getAll("method"), uncertainty: form.elements.uncertainty.value });
});

// Taking it away
on("click", "[data-download]", async button => {
  const file = await fileFrom("download", button.dataset.download);
  if (!file) return;
  save(file);
  state.wasSaved ||= button.dataset.download === "work";
  remember();
});
on("click", "#save-source", () => save(files.source));
on("click", "[data-copy]", async button => {
  await navigator.clipboard.writeText(button.nextElementSibling.textContent);
  button.textContent = "Copied";
  setTimeout(() => { button.textContent = "Copy"; }, COPIED_MILLISECONDS);
});

// At any step
on("click", "nav a", (link, event) => {
  event.preventDefault();
  const place = byId(link.hash.slice(1));
  place?.scrollIntoView();
  const controls = place ? [place, ...place.querySelectorAll("*")] : [];
  controls.find(each => each.matches("input, select, button") && each.checkVisibility())?.focus();
});
on("submit", "form:not([method=dialog])", (_, event) => event.preventDefault());
on("click", "[data-again]", button => {
  state.change = {};
  return button.dataset.again === "check" ? correct({}) : answer();
});
on("click", "[data-cancel]", button => {
  delete state.shown?.[button.dataset.cancel];
  remember();
  clear(button.dataset.cancel);
  fail(button.dataset.cancel, "Cancelled.");
});

if (recall()) start();
else if (document.body.dataset.first) begin(document.body.dataset.first);
