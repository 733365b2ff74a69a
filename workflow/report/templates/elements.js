// What the other scripts share. Users' text only ever becomes a text node, never markup.
const shared = JSON.parse(document.getElementById("shared").textContent);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}
const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
const SVG = document.querySelector("#blank").namespaceURI;
const svg = (tag, attributes = {}, ...children) => build(document.createElementNS(SVG, tag), attributes, children);

const parse = (text) => (text === "" || text === undefined ? null : Number(text.replaceAll(",", "")));
const brief = (value) => value.toLocaleString("en", { maximumSignificantDigits: Math.abs(value) < 1000 ? 3 : 6 });
const percent = (share) => `${Math.round(100 * share)}%`;
const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

// Attributes that give a mark its hover text, and open its unit's view on a click.
const about = (tip, unit) => ({ "data-tip": tip, ...(unit ? { "data-unit": unit } : {}) });

function followPointer(event) {
  const tip = document.getElementById("tip");
  const mark = event.target.closest?.("[data-tip]");
  tip.hidden = !mark;
  if (!mark) return;
  tip.textContent = mark.getAttribute("data-tip");
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(event.clientY + 16, innerHeight - tip.offsetHeight)}px`;
}
