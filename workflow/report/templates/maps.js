// A map's panel. The outlines come projected, and are shared by all the panels.
const NO_VALUE = "#c4c7cc";

function blend(colours, share) {
  const place = Math.max(0, Math.min(1, share)) * (colours.length - 1);
  const k = Math.min(Math.floor(place), colours.length - 2);
  const channel = (colour, at) => parseInt(colour.slice(at, at + 2), 16);
  const mixed = [1, 3, 5].map((at) => channel(colours[k], at) * (k + 1 - place) + channel(colours[k + 1], at) * (place - k));
  return `rgb(${mixed.map(Math.round)})`;
}

function mapChart(chart) {
  const { units, paths, size } = shared.map;
  const [low, high] = chart.limits;
  const text = chart.chance ? percent : brief;
  const areas = paths.map((d, k) => {
    const value = chart.values[k];
    const fill = value === null ? NO_VALUE : blend(chart.colours, (value - low) / (high - low));
    return svg("path", { d, fill, ...(units[k] ? about(`${units[k]}\n${value === null ? "no value" : text(value)}`, units[k]) : {}) });
  });
  const picture = canvas(size[0] + 2, size[1] + 2, chart.title, areas);
  picture.setAttribute("class", paths.length > 500 ? "map fine" : "map");
  const ends = [(chart.beyond[0] ? "≤ " : "") + text(low), text((low + high) / 2), (chart.beyond[1] ? "≥ " : "") + text(high)];
  const bar = html("div", { class: "bar", style: `background: linear-gradient(to right, ${chart.colours})` });
  return [heading(chart.title), picture, html("div", { class: "scale" }, bar, ends.map((own) => html("span", {}, own)))];
}
