// The table of every series can be searched, and sorted by any heading.
function matchesSearch(name) {
  return name.toLowerCase().includes(document.getElementById("find").value.trim().toLowerCase());
}

document.addEventListener("input", ({ target }) => {
  if (target.id !== "find") return;
  for (const row of document.querySelectorAll("#overview tbody tr")) {
    row.hidden = !matchesSearch(row.cells[0].textContent);
  }
}, { capture: true });

document.addEventListener("click", ({ target }) => {
  if (!target.matches("#overview th button")) return;
  const heading = target.parentElement;
  const table = heading.closest("table");
  const rows = [...table.tBodies[0].rows];
  const way = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  // An empty cell has order zero, and goes last either way.
  const order = row => way * row.cells[heading.cellIndex].dataset.order || rows.length + 1;
  table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", way > 0 ? "ascending" : "descending");
  table.tBodies[0].append(...rows.sort((a, b) => order(a) - order(b)));
});

// Enter in the search opens the best match. The arrow keys move among the names, so that Tab can pass them all.
document.addEventListener("keydown", event => {
  const shown = () => [...document.querySelectorAll("#overview tr:not([hidden]) a")];
  if (event.target.id === "find" && event.key === "Enter") {
    const wanted = event.target.value.trim().toLowerCase();
    (shown().find(link => link.textContent.toLowerCase() === wanted) ?? shown()[0])?.click();
  }
  const way = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (way && event.target.matches("#find, #overview a")) {
    event.preventDefault();
    const links = shown();
    (links[links.indexOf(event.target) + way] ?? (way < 0 ? document.getElementById("find") : null))?.focus();
  }
});
