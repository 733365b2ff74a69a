// Draw everything, and keep it fitted to the window and to the printed page.
const DRAWERS = { plane: planeChart, rows: rowsChart, shares: sharesChart, trend: trendChart, map: mapChart };
const PRINTED_WIDTH = "46rem"; // about that of A4 or Letter paper inside its margins

function draw(box, width = box.clientWidth) {
  if (!width || box.drawnAt === width || (box.drawnAt && box.chart.kind === "map")) return;
  box.drawnAt = width;
  box.replaceChildren(...DRAWERS[box.chart.kind](box.chart, width).filter(Boolean));
}
function mount(box, chart) {
  box.chart = chart;
  draw(box);
}
function drawAll() {
  const boxes = [...document.querySelectorAll(".chart")].filter((box) => box.chart);
  boxes.map((box) => box.clientWidth).forEach((width, k) => draw(boxes[k], width));
}
function markWide() {
  for (const box of document.querySelectorAll(".scroll")) box.classList.toggle("wide", box.scrollWidth > box.clientWidth + 1);
}

for (const box of document.querySelectorAll(".chart")) box.chart = JSON.parse(box.firstChild.textContent);
drawAll();
const pagers = tables.filter((table) => table.box).map(enliven);
document.querySelectorAll(".scroll[data-file]").forEach(offerDownload);
const links = [...document.querySelectorAll("section > h2")].map((own) => html("a", { href: `#${own.parentNode.id}` }, own.textContent));
document.querySelector("nav").append(...links);

const estimates = findTable("estimates");
const units = new Set(estimates.rows.map(estimates.unitOf));
build(unitSection.querySelector("datalist"), {}, [...units].map((value) => html("option", { value })));
unitSection.querySelector("input").addEventListener("input", ({ target }) => units.has(target.value) && showUnit(target.value));
showUnit(units.has(shared.first) ? shared.first : [...units][0]);

function setPrinting(printing) {
  document.body.style.width = printing ? PRINTED_WIDTH : "";
  drawAll();
  document.body.style.width = "";
  for (const show of pagers) show(printing);
}
addEventListener("resize", drawAll);
for (const name of ["load", "resize", "input"]) addEventListener(name, markWide);
addEventListener("beforeprint", () => setPrinting(true));
addEventListener("afterprint", () => setPrinting(false));
matchMedia("print").addEventListener("change", ({ matches }) => setPrinting(matches));
addEventListener("pointermove", followPointer);
addEventListener("click", (event) => {
  const mark = event.target.closest("[data-unit]");
  if (!mark) return;
  showUnit(mark.getAttribute("data-unit"));
  document.getElementById("tip").hidden = true;
  markWide();
  unitSection.scrollIntoView();
});
