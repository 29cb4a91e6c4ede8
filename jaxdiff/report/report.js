// Each series' own section follows the search, and opens when its link is followed.
document.getElementById("find")?.addEventListener("input", () => {
  for (const section of document.querySelectorAll("details")) {
    section.hidden = !matchesSearch(section.querySelector("summary").textContent);
  }
});

function openSection(address) {
  document.getElementById(address.hash.slice(1))?.setAttribute("open", "");
}

for (const link of document.querySelectorAll("#overview a")) link.addEventListener("click", () => openSection(link));
openSection(location);
