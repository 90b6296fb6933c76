// Search, sort and paging. Only one page of rows is ever in the document.
const tables = new Map();
const collator = new Intl.Collator("en", { numeric: true });

function sortKey(text, kind) {
  if (kind === "text" || kind === "provider") return text === "" ? null : text;
  const number = parseFloat(text.replaceAll("−", "-").replace(/[,<+]/g, ""));
  return Number.isNaN(number) ? null : number;
}

class PagedTable {
  constructor(root) {
    const item = embedded.items[root.dataset.table];
    this.root = root;
    this.columns = item.columns.map(({ kind, text }) => ({ kind, text: column(text) }));
    this.held = column(item.held);
    this.pageRows = item.pageRows;
    this.order = this.held.map((_, row) => row);
    this.search = root.querySelector("input[type=search]");
    this.showHeld = root.querySelector("input[type=checkbox]");
    [this.previous, this.next] = root.querySelectorAll(".pager button");
    this.search.oninput = () => this.draw(0);
    if (this.showHeld) this.showHeld.onchange = () => this.draw(0);
    this.previous.onclick = () => this.draw(this.page - 1);
    this.next.onclick = () => this.draw(this.page + 1);
    this.headers = [...root.querySelectorAll("th")];
    this.headers.forEach((header, k) => {
      header.replaceChildren(element("button", { type: "button", onclick: () => this.sort(k) }, header.textContent));
    });
    this.page = 0;
  }

  sort(k) {
    const sign = this.headers[k].ariaSort === "ascending" ? -1 : 1;
    this.headers.forEach((header) => header.removeAttribute("aria-sort"));
    this.headers[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keys = this.columns[k].text.map((text) => sortKey(text, this.columns[k].kind));
    this.order.sort((i, j) => {
      const [a, b] = [keys[i], keys[j]];
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
    });
    this.draw(0);
  }

  matching() {
    const wanted = this.search.value.trim().toLowerCase();
    const words = this.columns.filter(({ kind }) => kind === "text" || kind === "provider");
    const names = this.columns.find(({ kind }) => kind === "provider")?.text ?? [];
    return this.order.filter(
      (row) =>
        isShown(names[row]) &&
        (!this.held[row] || this.showHeld.checked) &&
        (!wanted || words.some(({ text }) => text[row].toLowerCase().includes(wanted))),
    );
  }

  draw(page = this.page, size = this.pageRows) {
    const rows = this.matching();
    const first = page * size;
    const last = Math.min(first + size, rows.length);
    this.page = page;
    this.root.querySelector("tbody").replaceChildren(...rows.slice(first, last).map((row) => this.row(row)));
    this.root.querySelector(".pager span").textContent = rows.length
      ? `${first + 1} to ${last} of ${rows.length.toLocaleString("en")}`
      : "No row matches";
    this.root.querySelector(".pager").hidden = rows.length > 0 && rows.length <= size;
    this.previous.disabled = first === 0;
    this.next.disabled = last === rows.length;
  }

  row(row) {
    const line = element("tr");
    for (const { kind, text } of this.columns) {
      let content = text[row];
      if (kind === "provider" && providerNames.has(content)) {
        if (content === state.provider) line.className = "chosen";
        content = element("button", { type: "button", onclick: () => choose(text[row], true) }, content);
      }
      line.append(element("td", { className: kind }, content));
    }
    return line;
  }
}

function drawTables(...paging) {
  for (const root of visible("[data-table]")) {
    if (!tables.has(root)) tables.set(root, new PagedTable(root));
    tables.get(root).draw(...paging);
  }
}
