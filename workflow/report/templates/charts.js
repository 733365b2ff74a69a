// Charts as SVG, each drawn at the width of its box so that its text keeps its size. report/charts.py gives the data.
const LETTER = 6.6; // pixels, on average
const TIER_COLOURS = ["#e3e8ee", "#fdd49e", "#f08a45", "#b3340f", "#5c0f05"]; // darker is higher

function scale(values, from, to) {
  const known = values.filter((value) => value !== null && Number.isFinite(value));
  let [low, high] = [Math.min(...known), Math.max(...known)];
  const margin = 0.04 * (high - low) || Math.abs(high) / 10 || 1;
  [low, high] = [low === 0 && high > 0 ? 0 : low - margin, high + margin];
  const place = (value) => Math.round(10 * (from + ((value - low) / (high - low)) * (to - from))) / 10;
  place.holds = (value) => low <= value && value <= high;
  place.ticks = (most) => {
    const least = (high - low) / Math.max(most, 2);
    const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(least))).find((own) => own >= least);
    const first = Math.ceil(low / step);
    const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step || 0);
    return values.map((value) => [value, value.toLocaleString("en", { maximumSignificantDigits: 8 })]);
  };
  return place;
}

const label = (x, y, text, anchor = "middle", more = {}) => svg("text", { x, y, "text-anchor": anchor, ...more }, text);
const segment = (x1, y1, x2, y2, style) => svg("line", { x1, y1, x2, y2, class: style });
const clipped = (text, room) => (text.length * LETTER <= room ? text : text.slice(0, room / LETTER - 1) + "…");
const canvas = (width, height, name, ...marks) =>
  svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": name }, ...marks);
const heading = (text) => text && html("div", { class: "title" }, text);
const axisName = (text) => text && html("div", { class: "axis" }, text);

function legend(entries) {
  const named = [...new Map(entries.filter(([name]) => name))];
  const key = (mark) => svg("svg", { viewBox: "0 0 20 12" }, mark);
  return named.length > 0 && html("div", { class: "legend" }, named.map(([name, mark]) => html("span", {}, key(mark), name)));
}
const dotKey = (style) => svg("circle", { cx: 10, cy: 6, r: 4, class: style });
const boxKey = (more) => svg("rect", { x: 3, width: 14, height: 12, ...more });

function horizontalAxis(x, ticks, top, bottom) {
  return ticks.flatMap(([at, text]) => [segment(x(at), top, x(at), bottom, "grid"), label(x(at), bottom + 14, text)]);
}

function planeChart(chart, width) {
  const height = chart.height ?? Math.min(340, Math.round(0.72 * width));
  const bottom = height - 18;
  const y = scale([...chart.layers.flatMap((layer) => layer.y), chart.top ?? null], bottom, 6);
  const yTicks = y.ticks(height / 36);
  const left = 10 + LETTER * Math.max(1, ...yTicks.map(([, text]) => text.length));
  const x = scale(chart.layers.flatMap((layer) => layer.x), left, width - 16);
  const marks = chart.layers.flatMap((layer) => {
    const known = [...layer.x.keys()].filter((k) => layer.x[k] !== null && layer.y[k] !== null);
    if (layer.mark === "line") {
      return svg("polyline", { points: known.map((k) => `${x(layer.x[k])},${y(layer.y[k])}`).join(" "), class: layer.style });
    }
    return known.map((k) => {
      const tip = layer.tips?.[k] ?? `${layer.label?.[k] ?? ""}\n${chart.x}: ${brief(layer.x[k])}\n${chart.y}: ${brief(layer.y[k])}`;
      const r = known.length > 300 || height < 150 ? 2.2 : 3.5;
      return svg("circle", { cx: x(layer.x[k]), cy: y(layer.y[k]), r, class: layer.style, ...about(tip.trim(), layer.unit?.[k]) });
    });
  });
  const key = (layer) =>
    layer.mark === "points" ? dotKey(layer.style) : layer.style === "filled" ? boxKey({ class: "filled" }) : segment(0, 6, 20, 6, layer.style);
  const grid = yTicks.flatMap(([at, text]) => [segment(left, y(at), width - 16, y(at), "grid"), label(left - 5, y(at) + 4, text, "end")]);
  return [
    heading(chart.title),
    legend(chart.layers.map((layer) => [layer.name, key(layer)])),
    chart.y && html("div", { class: "axis y" }, chart.y),
    canvas(width, height, `${chart.y} against ${chart.x}`, grid, horizontalAxis(x, chart.ticks ?? x.ticks(width / 70), 6, bottom), marks),
    axisName(chart.x),
  ];
}

// The frame of a chart that has a line for each unit.
function rowFrame(chart, width) {
  const step = chart.unit.length > 25 ? 14 : 21;
  const left = Math.min(0.36 * width, 12 + LETTER * 1.1 * Math.max(...chart.unit.map((unit) => unit.length)));
  const y = (k) => step * (k + 0.5 + (chart.cut && k >= chart.unit.length / 2 ? 0.6 : 0));
  const bottom = y(chart.unit.length - 1) + step / 2;
  const row = (k, tip, ...marks) =>
    svg("g", about(`${chart.unit[k]}\n${tip}`, chart.unit[k]),
      svg("rect", { x: 0, y: y(k) - step / 2, width, height: step, class: "hover" }),
      label(left - 6, y(k) + 4, clipped(chart.unit[k], left - 6), "end"), ...marks);
  return { step, left, y, bottom, row };
}

function rowsChart(chart, width) {
  const { left, y, bottom, row } = rowFrame(chart, width);
  const x = scale([...chart.lower, ...chart.upper, ...(chart.direct ?? [])], left, width - 16);
  const inside = (value) => Math.max(left, Math.min(width - 16, x(value)));
  const measured = chart.direct?.some((value) => value !== null);
  const rows = chart.unit.map((_, k) => {
    const [at, raw] = [y(k) + (measured ? 2 : 0), chart.direct?.[k] ?? null];
    const tip = `${chart.name} ${brief(chart.mean[k])} (${brief(chart.lower[k])} to ${brief(chart.upper[k])})`;
    const reach = raw !== null && chart.directLower[k] !== null;
    return row(k, raw === null ? tip : `${tip}\n${chart.raw} ${brief(raw)}`,
      reach && segment(inside(chart.directLower[k]), at - 5, inside(chart.directUpper[k]), at - 5, "direct"),
      raw !== null && svg("circle", { cx: x(raw), cy: at - 5, r: 2.2, class: "direct" }),
      segment(x(chart.lower[k]), at, x(chart.upper[k]), at, "model"),
      svg("circle", { cx: x(chart.mean[k]), cy: at, r: 3.5, class: chart.predicted?.[k] ? "hollow" : "model" }));
  });
  const rules = (chart.rules ?? []).filter(x.holds).map((at) => segment(x(at), 0, x(at), bottom, "dashed"));
  const keys = [
    [chart.unit.some((_, k) => !chart.predicted?.[k]) && `${chart.name}, with interval`, dotKey("model")],
    [chart.predicted?.some(Boolean) && "predicted, with interval", dotKey("hollow")],
    [measured && chart.raw, dotKey("direct")],
    [rules.length && "threshold", segment(0, 6, 20, 6, "dashed")],
  ];
  const axis = horizontalAxis(x, x.ticks((width - left) / 70), 0, bottom);
  return [heading(chart.title), legend(keys), canvas(width, bottom + 18, chart.x, axis, rules, rows), axisName(chart.x)];
}

function sharesChart(chart, width) {
  const { step, left, y, bottom, row } = rowFrame(chart, width);
  const right = width - (chart.aside.length ? 86 : 18);
  const x = (share) => left + share * (right - left);
  const last = chart.names.length - 1;
  const colour = (tier) => (tier ? blend(TIER_COLOURS.slice(1), last > 1 ? (tier - 1) / Math.max(last - 1, 3) : 0.5) : TIER_COLOURS[0]);
  const rows = chart.unit.map((_, k) => {
    let passed = 0;
    const bars = [...chart.names.keys()].reverse().map((tier) => {
      const from = x(passed);
      passed += Math.max(chart.shares[tier][k], 0);
      return svg("rect", { x: from, y: y(k) - 0.38 * step, width: x(passed) - from, height: 0.76 * step, fill: colour(tier) });
    });
    const tip = chart.names.map((name, tier) => `${name}: ${percent(chart.shares[tier][k])}`).reverse().join("\n");
    return row(k, tip, bars, chart.aside.length && label(width - 2, y(k) + 4, chart.aside[k], "end"));
  });
  const keys = chart.names.map((name, tier) => [name, boxKey({ fill: colour(tier) })]).reverse();
  const axis = horizontalAxis(x, [0, 0.5, 1].map((share) => [share, percent(share)]), 0, bottom);
  const aside = chart.aside.length > 0 && html("div", { class: "axis aside" }, chart.asideName);
  return [heading(chart.title), legend(keys), aside, canvas(width, bottom + 18, chart.x, axis, rows), axisName(chart.x)];
}

// One unit's path over time, from the table of estimates.
function trendChart(chart, width) {
  const table = findTable("estimates");
  const rows = table.rowsOf(chart.unit);
  if (!rows.length) return [];
  const cell = (cells, ...names) => names.map((name) => table.cell(cells, name)).find(Boolean);
  const column = (...names) => rows.map((cells) => parse(cell(cells, ...names)));
  const x = rows.map((cells) => shared.times[shared.periods.indexOf(cells[table.period])]);
  const [centre, raw] = [column("mean", "median"), column("direct", "uncorrected")];
  const predicted = rows.map((cells) => cell(cells, "remark")?.startsWith("predicted"));
  const tips = rows.map((cells, k) =>
    `${chart.unit}, ${cells[table.period]}\nestimate ${cell(cells, "mean", "median")} (${cell(cells, "lower")} to ${cell(cells, "upper")})`
    + (raw[k] === null ? "" : `\n${shared.raw} ${cell(cells, "direct", "uncorrected")}`));
  const name = (text) => (chart.large ? text : "");
  const dots = (y, style, text) => ({ mark: "points", x, y, style, tips, name: name(y.some((own) => own !== null) && text) });
  const outline = { x: [...x, ...[...x].reverse()], y: [...column("lower"), ...column("upper").reverse()] };
  const layers = [
    { mark: "line", ...outline, style: "filled", name: name(`${shared.level} interval`) },
    { mark: "line", x, y: centre, style: "model" },
    dots(raw, "direct", shared.raw),
    dots(centre.map((own, k) => (predicted[k] ? null : own)), "model", "estimate"),
    dots(centre.map((own, k) => (predicted[k] ? own : null)), "hollow", "predicted"),
  ];
  const every = chart.large ? Math.ceil((rows.length * (20 + LETTER * shared.periods[0].length)) / width) : rows.length - 1;
  const ticks = rows.map((cells, k) => [x[k], cells[table.period]]).filter((_, k) => k % Math.max(every, 1) === 0);
  const parts = planeChart({ layers, ticks, x: "", y: name(shared.axis), height: chart.large ? 260 : 105 }, width);
  return [!chart.large && html("button", { type: "button", class: "title", "data-unit": chart.unit }, chart.unit), ...parts];
}
