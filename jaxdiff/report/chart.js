// Pointing at a chart, or the arrow keys, read out its values. Charts that are added later work too.
function readOut(chart, choosePlace) {
  chart.stops ??= JSON.parse(chart.dataset.stops);
  chart.place = Math.max(0, Math.min(choosePlace(chart.stops), chart.stops.length - 1));
  const [x, y, reading] = chart.stops[chart.place];
  const cursor = chart.querySelector(".cursor");
  for (const [name, value] of Object.entries({ cx: x, cy: y, r: 5 })) cursor.setAttribute(name, value);
  chart.nextElementSibling.textContent = reading;
}

document.addEventListener("pointermove", ({ target, clientX }) => {
  const chart = target.closest?.("[data-stops]");
  if (!chart) return;
  const box = chart.getBoundingClientRect();
  const x = (clientX - box.left) / box.width * chart.viewBox.baseVal.width;
  readOut(chart, stops => {
    const distances = stops.map(stop => Math.abs(stop[0] - x));
    return distances.indexOf(Math.min(...distances));
  });
}, { capture: true });

document.addEventListener("keydown", event => {
  const chart = event.target.closest?.("[data-stops]");
  const place = chart?.place ?? -1;
  const wanted = { ArrowLeft: place - 1, ArrowRight: place + 1, Home: 0, End: Infinity }[event.key];
  if (!chart || wanted === undefined) return;
  event.preventDefault();
  readOut(chart, () => wanted);
}, { capture: true });
