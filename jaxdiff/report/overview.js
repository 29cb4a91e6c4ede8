// The table of every series can be searched, and sorted by any heading.
function matchesSearch(name) {
  return name.toLowerCase().includes(document.getElementById("find").value.toLowerCase());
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
