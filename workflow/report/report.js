// Sort, filter and page each live table. Cells are always set as text.
for (const box of document.querySelectorAll(".live")) {
  const { numeric, rows } = JSON.parse(box.querySelector("script").textContent);
  const [input, count, previous, next, body] =
    ["input", ".count", ".previous", ".next", "tbody"].map((name) => box.querySelector(name));
  const heads = [...box.querySelectorAll("th")];
  const pageSize = Number(box.dataset.page);
  const mostPrinted = box.closest("details") ? 1000 : pageSize;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const labelled = heads.findIndex((head) => /^(direct|uncorrected|median|mean)$/.test(head.textContent));
  let order = rows.map((cells) => ({ cells, label: fold(cells.slice(0, labelled).join(" ")) }));
  let start = 0;

  function show(size = pageSize) {
    const words = fold(input.value).split(/[\s,]+/).filter(Boolean);
    const found = order.filter((row) => words.every((word) => row.label.includes(word)));
    const page = found.slice(start, start + size);
    body.replaceChildren();
    for (const row of page) {
      const line = body.insertRow();
      row.cells.forEach((text, k) => Object.assign(line.insertCell(), { textContent: text, className: numeric[k] ? "n" : "" }));
    }
    const [first, last, total] = [start + 1, start + page.length, found.length].map((n) => n.toLocaleString("en"));
    count.textContent = found.length ? `Rows ${first} to ${last} of ${total}` : "No rows match";
    previous.disabled = start === 0;
    next.disabled = start + size >= found.length;
  }

  heads.forEach((head, k) => {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: head.textContent });
    head.replaceChildren(button);
    button.addEventListener("click", () => {
      const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      heads.forEach((other) => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const compare = numeric[k] ? (a, b) => a - b : collator.compare;
      const keyed = order.map((row) => {
        const text = row.cells[k];
        return { row, blank: text === "", key: numeric[k] ? Number(text.replaceAll(",", "")) : text };
      });
      order = keyed.sort((a, b) => a.blank - b.blank || sign * compare(a.key, b.key)).map((item) => item.row);
      start = 0;
      show();
    });
  });
  input.addEventListener("input", () => { start = 0; show(); });
  previous.addEventListener("click", () => { start -= pageSize; show(); });
  next.addEventListener("click", () => { start += pageSize; show(); });
  addEventListener("beforeprint", () => { start = 0; show(mostPrinted); });
  addEventListener("afterprint", () => show());
  show();
}
