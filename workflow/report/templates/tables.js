// Sort, filter, page and download the tables.
const tables = [...document.querySelectorAll("script.table")].map((node) => {
  const table = JSON.parse(node.textContent);
  table.box = node.closest(".live");
  table.unitOf = (cells) => table.unit.map((k) => cells[k]).join(", ");
  table.cell = (cells, name) => cells?.[table.names.indexOf(name)];
  table.rowsOf = (unit) => {
    if (!table.byUnit) {
      table.byUnit = new Map();
      for (const cells of table.unit.length ? table.rows : []) {
        const own = table.unitOf(cells);
        (table.byUnit.get(own) ?? table.byUnit.set(own, []).get(own)).push(cells);
      }
    }
    return table.byUnit.get(unit) ?? [];
  };
  return table;
});
const findTable = (kind) => tables.find((table) => table.kind === kind && table.target === shared.target);
const MOST_PRINTED = 5000; // rows of one table, which fill some hundred pages

function tableRow(table, cells, columns = cells.keys()) {
  const predicted = table.cell(cells, "remark")?.startsWith("predicted");
  const content = (k) =>
    k === table.unit.at(-1) ? html("button", { type: "button", "data-unit": table.unitOf(cells) }, cells[k]) : cells[k];
  const each = [...columns].map((k) => html("td", { class: table.numeric[k] && k !== table.period ? "n" : "" }, content(k)));
  return html("tr", predicted ? { class: "predicted" } : {}, each);
}

function download(file, head, rows, numeric) {
  // A spreadsheet would run a label that starts like a formula.
  const text = (cell) => `"${cell.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const lines = rows.map((cells) => cells.map((cell, k) => (numeric[k] ? cell.replaceAll(",", "") : text(cell))));
  const content = [head.map(text), ...lines].map((cells) => cells.join(",") + "\r\n").join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", content], { type: "text/csv" }));
  html("a", { href, download: `${file}.csv` }).click();
}

function offerDownload(box) {
  const [head, ...rows] = [...box.querySelectorAll("tr")].map((row) => [...row.cells].map((cell) => cell.textContent));
  const numeric = [...box.querySelectorAll("th")].map((cell) => cell.className === "n");
  const button = html("button", { type: "button", class: "download" }, "Download CSV");
  button.addEventListener("click", () => download(box.dataset.file, head, rows, numeric));
  box.after(html("div", { class: "controls" }, button));
}

// Returns a function that shows the table whole for printing, or paged again.
function enliven(table) {
  const [input, periods, count, previous, next, body] =
    ["input", "select", ".count", ".previous", ".next", "tbody"].map((name) => table.box.querySelector(name));
  const heads = [...table.box.querySelectorAll("th")];
  const buttons = table.head.map((text) => html("button", { type: "button" }, text));
  const pageSize = Number(table.box.dataset.page);
  const collator = new Intl.Collator(undefined, { numeric: true });
  const isLabel = (_, k) => !table.numeric[k] || k === table.period || table.unit.includes(k);
  let order = table.rows.map((cells) => ({ cells, label: fold(cells.filter(isLabel).join(" ")) }));
  let start = 0;

  function show(printing = false) {
    const words = printing ? [] : fold(input.value).split(/[\s,]+/).filter(Boolean);
    const inPeriod = (row) => printing || !periods.value || row.cells[table.period] === periods.value;
    const found = order.filter((row) => inPeriod(row) && words.every((word) => row.label.includes(word)));
    const from = printing ? 0 : start;
    const page = found.slice(from, from + (printing ? MOST_PRINTED : pageSize));
    const filled = [...heads.keys()].filter((k) => !found.length || found.some((row) => row.cells[k] !== ""));
    heads.forEach((head, k) => (head.hidden = !filled.includes(k)));
    // A browser leaves buttons out of the header that it repeats on each page.
    heads.forEach((head, k) => printing === head.contains(buttons[k]) && head.replaceChildren(printing ? table.head[k] : buttons[k]));
    body.replaceChildren(...page.map((row) => tableRow(table, row.cells, filled)));
    const [first, last, total] = [from + 1, from + page.length, found.length].map((n) => n.toLocaleString("en"));
    count.textContent = found.length ? `Rows ${first} to ${last} of ${total}` : "No rows match";
    previous.disabled = start === 0;
    next.disabled = start + pageSize >= found.length;
  }
  const moveTo = (row) => { start = row; show(); };

  function sortBy(k) {
    const sign = heads[k].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    heads[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const key = k === table.period ? (text) => shared.periods.indexOf(text) : table.numeric[k] ? parse : String;
    const compare = key === String ? collator.compare : (a, b) => a - b;
    const keyed = order.map((row) => ({ row, blank: row.cells[k] === "", key: key(row.cells[k]) }));
    order = keyed.sort((a, b) => a.blank - b.blank || sign * compare(a.key, b.key)).map((item) => item.row);
    moveTo(0);
  }

  const present = new Set(table.period === null ? [] : table.rows.map((cells) => cells[table.period]));
  if (present.size > 1 && table.unit.length) {
    const options = shared.periods.filter((own) => present.has(own)).map((own) => html("option", { value: own }, own));
    periods.append(html("option", { value: "" }, "All periods"), ...options);
    periods.value = present.has(shared.leading) && table.kind !== "explanation" ? shared.leading : "";
    periods.hidden = false;
  }
  if (table.period !== null) heads[table.period].className = "";
  buttons.forEach((button, k) => button.addEventListener("click", () => sortBy(k)));
  if (table.rows.length <= pageSize) input.hidden = count.hidden = next.parentNode.hidden = true;
  for (const control of [input, periods]) control.addEventListener("input", () => moveTo(0));
  previous.addEventListener("click", () => moveTo(start - pageSize));
  next.addEventListener("click", () => moveTo(start + pageSize));
  const save = () => download(table.file, table.names, table.rows, table.numeric);
  table.box.querySelector(".download").addEventListener("click", save);
  show();
  return show;
}
