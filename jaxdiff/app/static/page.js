// What each control does.
import { onCellChosen } from "./grid.js";
import { byId, clear, fail } from "./parts.js";
import { answer, begin, bring, correct, request, show, state } from "./steps.js";

const TYPING_MILLISECONDS = 60;
const COPIED_MILLISECONDS = 1500;

function on(type, selector, act) {
  document.addEventListener(type, event => {
    const element = event.target.closest?.(selector);
    if (element) act(element, event);
  });
}

function save(name, content) {
  const link = Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(content) });
  link.click();
  URL.revokeObjectURL(link.href);
}

// 1. Bring data
function bringPasted(text) {
  if (text.trim()) bring(Object.assign(new File([text], "pasted.txt"), { isPasted: true }));
}
on("change", "#file", input => {
  if (input.files.length) bring(input.files[0]);
  input.value = "";  // so that the same file can be chosen again once it is edited
});
on("change", "#example", select => select.value && bring(select.value));
on("input", "#paste", (area, event) => {
  byId("read-pasted").hidden = !area.value;
  if (event.inputType === "insertFromPaste") bringPasted(area.value);
});
on("click", "#read-pasted", () => bringPasted(byId("paste").value));
document.addEventListener("dragover", event => event.preventDefault());
document.addEventListener("drop", event => {
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  bring(event.dataTransfer.files[0]);
});

// 2. Check it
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

// 3. See the answer
let typing;
on("input", "#question", () => {
  clearTimeout(typing);
  typing = setTimeout(answer, TYPING_MILLISECONDS);
});
on("click", "#overview a", (link, event) => {
  event.preventDefault();
  state.series = link.textContent;
  byId("question").elements.total.checked = false;
  byId("step-answer").scrollIntoView();
  answer({ withPanel: false });
});
on("click", "[data-model], #automatic", button => {
  state.model = JSON.parse(button.dataset.model ?? "{}");
  byId("step-answer").scrollIntoView();
  answer();
});

// 4. Go further
function describeModel() {
  byId("purpose").textContent = `${byId("fit-form").elements.model.selectedOptions[0].title}.`;
}
describeModel();
on("change", "#fit-form", describeModel);
on("submit", "#fit-form", form => show("fit", { fit: Object.fromEntries(new FormData(form)) }));
on("submit", "#compare-form", form => show("compare", { methods: new FormData(form).getAll("method") }));

// 5. Take it away
on("click", "[data-download]", async button => {
  const reply = await request("download", button.dataset.download);
  if (!reply) return;
  const bytes = Uint8Array.from(atob(reply.file.content), letter => letter.charCodeAt(0));
  save(reply.file.name, new Blob([bytes]));
});
on("click", "#save-pasted", () => save(state.brought.name, state.brought));
on("click", "[data-copy]", async button => {
  await navigator.clipboard.writeText(button.nextElementSibling.textContent);
  button.textContent = "Copied";
  setTimeout(() => { button.textContent = "Copy"; }, COPIED_MILLISECONDS);
});

// At any step
on("submit", "form:not([method=dialog])", (_, event) => event.preventDefault());
on("click", "[data-again]", button => {
  state.change = {};
  return button.dataset.again === "check" ? correct({}) : answer();
});
on("click", "[data-cancel]", button => {
  clear(button.dataset.cancel);
  fail(button.dataset.cancel, "Cancelled.");
});

const beforeReload = JSON.parse(sessionStorage.reading ?? "null");
if (beforeReload) begin(beforeReload.source, null, beforeReload.choices);
else if (document.body.dataset.first) begin(document.body.dataset.first);
