// Names and values reach the page only as text, so nothing here builds markup.
for (const chart of document.querySelectorAll("[data-stops]")) {
  let stops, place = -1;
  const all = () => stops ??= JSON.parse(chart.dataset.stops);
  const show = wanted => {
    place = Math.max(0, Math.min(wanted, all().length - 1));
    const [x, y, reading] = all()[place], cursor = chart.querySelector(".cursor");
    for (const [name, value] of Object.entries({ cx: x, cy: y, r: 5 })) cursor.setAttribute(name, value);
    chart.nextElementSibling.textContent = reading;
  };
  chart.addEventListener("pointermove", ({ clientX }) => {
    const box = chart.getBoundingClientRect(), x = (clientX - box.left) / box.width * chart.viewBox.baseVal.width;
    const distances = all().map(stop => Math.abs(stop[0] - x));
    show(distances.indexOf(Math.min(...distances)));
  });
  chart.addEventListener("keydown", event => {
    const wanted = { ArrowLeft: place - 1, ArrowRight: place + 1, Home: 0, End: Infinity }[event.key];
    if (wanted === undefined) return;
    event.preventDefault();
    show(wanted);
  });
}

const overview = document.getElementById("overview");
if (overview) {
  const rows = [...overview.tBodies[0].rows], sections = document.querySelectorAll("details");
  document.getElementById("find").addEventListener("input", ({ target }) => {
    rows.forEach((row, i) => {
      row.hidden = sections[i].hidden = !row.cells[0].textContent.toLowerCase().includes(target.value.toLowerCase());
    });
  });
  rows.forEach((row, i) => row.querySelector("a").addEventListener("click", () => { sections[i].open = true; }));
  for (const button of overview.querySelectorAll("th button")) {
    button.addEventListener("click", () => {
      const heading = button.parentElement, way = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      // An empty cell has order zero, and goes last either way.
      const order = row => way * row.cells[heading.cellIndex].dataset.order || rows.length + 1;
      overview.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", way > 0 ? "ascending" : "descending");
      overview.tBodies[0].append(...[...rows].sort((a, b) => order(a) - order(b)));
    });
  }
  const linked = document.getElementById(location.hash.slice(1));
  if (linked) linked.open = true;
}
