// The view of one unit, put together from its rows in every table.
const unitSection = document.getElementById("unit");
const TABLE_NAMES = { measurements: "What was measured", explanation: "Why this number: the parts that add up to it" };
const MOST_UNIT_ROWS = 60; // of one table; all pairs could have a thousand

function unitSentences(unit) {
  const [estimates, ranks] = [findTable("estimates"), findTable("ranks")];
  const at = (table, period) => table?.rowsOf(unit).find((cells) => table.period === null || cells[table.period] === period);
  return [...new Set([shared.leading, shared.latest])].filter((period) => at(estimates, period)).map((period) => {
    const own = (name) => estimates.cell(at(estimates, period), name);
    const rank = (name) => Math.round(parse(ranks.cell(at(ranks, period), name))).toLocaleString("en");
    const raw = own("direct") || own("uncorrected");
    const estimate = `${own("mean") || own("median")} (${shared.level} interval ${own("lower")} to ${own("upper")})`;
    const error = own("direct_se") ? `, with a standard error of ${own("direct_se")}` : "";
    const why = raw
      ? `Its ${shared.raw} is ${raw}${error}. The noisier that is, the more the model leans on the other ${shared.nouns}.`
      : own("remark")?.startsWith("predicted")
        ? "Nothing was measured for it, so this is predicted from the rest of the data."
        : "";
    const place = at(ranks, period)
      ? `Its expected rank is ${rank("expected_rank")}, counted from the lowest, and may be from ${rank("rank_lower")} to ${rank("rank_upper")}.`
      : "";
    return html("p", {}, html("strong", {}, `${period ? `In ${period} the` : "The"} ${shared.quantity} is ${estimate}. `), `${why} ${place}`);
  });
}

// With no trend to show, the unit among all the others in order.
function standing(unit) {
  const table = findTable("estimates");
  const value = (cells, name = "mean") => parse(table.cell(cells, name) || table.cell(cells, "median"));
  const all = table.rows.map((cells) => value(cells)).sort((a, b) => a - b);
  const [cells] = table.rowsOf(unit);
  const at = all.indexOf(value(cells)) + 1;
  const kept = [...all.keys()].filter((k) => k % Math.ceil(all.length / 500) === 0 || k === all.length - 1);
  const raw = parse(table.cell(cells, "direct") || table.cell(cells, "uncorrected"));
  const layers = [
    { mark: "line", x: kept.map((k) => k + 1), y: kept.map((k) => all[k]), style: "rule", name: `all ${shared.nouns}` },
    { mark: "line", x: [at, at], y: [value(cells, "lower"), value(cells, "upper")], style: "model" },
    { mark: "points", x: [at], y: [raw], style: "direct", name: raw !== null && shared.raw },
    { mark: "points", x: [at], y: [value(cells)], style: "model", name: "estimate, with interval" },
  ];
  return { kind: "plane", layers, x: `${shared.nouns} in order of their estimates`, y: shared.axis, height: 240 };
}

function unitTable(table, unit) {
  const columns = [...table.names.keys()].filter((k) => !table.unit.includes(k));
  const head = columns.map((k) => html("th", { class: table.numeric[k] && k !== table.period ? "n" : "" }, table.head[k]));
  const rows = table.rowsOf(unit).slice(0, MOST_UNIT_ROWS).map((cells) => tableRow(table, cells, columns));
  const name = TABLE_NAMES[table.kind] ?? [table.kind, table.target].filter(Boolean).join(": ").replaceAll("_", " ");
  const cut = table.rowsOf(unit).length > rows.length ? ` (first ${rows.length} rows)` : "";
  const content = html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows));
  return html("div", {}, html("h4", {}, name + cut), html("div", { class: "scroll", tabindex: 0 }, content));
}

function showUnit(unit) {
  const view = unitSection.querySelector(".view");
  unitSection.querySelector("input").value = unit;
  const known = findTable("estimates").rowsOf(unit).length > 0;
  const having = tables.filter((table) => table.rowsOf(unit).length);
  const rank = (table) => (table.kind === "measurements" ? 0 : table.kind === "estimates" ? 1 : 2);
  const box = html("div", { class: "chart" });
  const words = known ? unitSentences(unit) : html("p", {}, "This page does not hold its estimates. See estimates.csv.");
  view.replaceChildren(
    html("h3", {}, unit),
    html("div", { class: "pair" }, html("div", {}, words), box),
    html("div", { class: "flow" }, having.sort((a, b) => rank(a) - rank(b)).map((table) => unitTable(table, unit))),
  );
  if (known) mount(box, shared.periods.length ? { kind: "trend", unit, large: true } : standing(unit));
}
