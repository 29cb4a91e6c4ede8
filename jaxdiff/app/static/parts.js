// Each part of the page has one piece of work at a time, with its progress, a Cancel button and any error.
const PATIENCE_MILLISECONDS = 400;
const running = new Map();

export const byId = id => document.getElementById(id);

// Gives what `work` gives, or nothing if it failed or was overtaken. No earlier result stays as if it were current.
export async function working(part, work) {
  running.get(part)?.abort();
  const controller = new AbortController();
  running.set(part, controller);
  const status = byId(`${part}-status`);
  const started = performance.now();
  const showProgress = ({ label = "Working", share }) => {
    const seconds = Math.round((performance.now() - started) / 1000);
    status.querySelector("span").textContent = seconds > 1 ? `${label}, ${seconds} s` : label;
    const bar = status.querySelector("progress");
    if (share) bar.value = share;
    else bar.removeAttribute("value");
  };
  showProgress({});
  showError(part, "");
  byId(part).ariaBusy = "true";
  const timer = setTimeout(() => { status.hidden = false; }, PATIENCE_MILLISECONDS);
  try {
    const result = await work(controller.signal, showProgress);
    return controller.signal.aborted ? undefined : result;
  } catch (error) {
    if (!controller.signal.aborted) fail(part, error.message);
  } finally {
    clearTimeout(timer);
    if (running.get(part) === controller) rest(part);
  }
}

export function clear(...parts) {
  for (const part of parts) {
    running.get(part)?.abort();
    rest(part);
    byId(part).replaceChildren();
    showError(part, "");
  }
}

// The markup comes from the server's templates, which escape every name and cell.
export function fill(parts) {
  for (const [part, markup] of Object.entries(parts)) {
    const place = byId(part);
    const focused = place.contains(document.activeElement) && document.activeElement.id;
    const opened = [...place.querySelectorAll("details[open]")].map(each => each.id);
    place.innerHTML = markup;
    for (const id of opened) byId(id)?.setAttribute("open", "");
    if (focused) byId(focused)?.focus({ preventScroll: true });
  }
}

export function fail(part, message) {
  byId(part).replaceChildren();
  showError(part, message);
}

function showError(part, message) {
  byId(`${part}-error`).firstElementChild.textContent = message;
  byId(`${part}-error`).hidden = !message;
}

function rest(part) {
  running.delete(part);
  byId(`${part}-status`).hidden = true;
  byId(part).ariaBusy = "false";
}
