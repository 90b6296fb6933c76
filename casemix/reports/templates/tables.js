// Search, sort and paging. Only one page of rows is ever in the document.
const tables = new Map();
const collator = new Intl.Collator("en", { numeric: true });
const LONG_TEXT = 40;
const CARDS_A_PAGE = 10;

const isWords = ({ kind }) => kind === "text" || kind === "provider";

function sortKeys({ kind, text, order }) {
  if (order !== null) return column(order);
  if (isWords({ kind })) return text.map((each) => (each === "" ? null : each));
  const numbers = text.map((each) => parseFloat(each.replaceAll("−", "-").replace(/[,<+]/g, "")));
  return numbers.map((number) => (Number.isNaN(number) ? null : number));
}

// A phone shows a wide table as cards, in which each cell needs its heading beside it.
function labelCells(table) {
  const headings = [...table.tHead.rows[0].cells];
  const hasWords = headings.slice(1).some((heading) => heading.matches(".text"));
  if (headings.length <= (hasWords ? 2 : 4)) return;
  table.className = "stacked";
  for (const cell of table.querySelectorAll("td")) {
    cell.dataset.label = headings[cell.cellIndex].textContent;
    cell.classList.toggle("long", cell.textContent.length > LONG_TEXT);
  }
}

class PagedTable {
  constructor(root) {
    const item = embedded.items[root.dataset.table];
    this.root = root;
    // Tables of one title share their search and order, under every outcome and target. A count may differ.
    this.title = root.dataset.title.replace(/ \([\d,]+\)$/, "");
    this.columns = item.columns.map((each) => ({ ...each, text: column(each.text) }));
    this.names = this.columns.find(({ kind }) => kind === "provider")?.text ?? [];
    this.held = column(item.held);
    this.pageRows = matchMedia("(max-width: 36rem)").matches ? CARDS_A_PAGE : item.pageRows;
    this.search = root.querySelector("input[type=search]");
    this.showHeld = root.querySelector("input[type=checkbox]");
    [this.previous, this.next] = root.querySelectorAll(".pager button");
    this.search.oninput = () => this.choose("search", this.search.value);
    if (this.showHeld) this.showHeld.onchange = () => this.choose("all", this.showHeld.checked ? "yes" : "");
    this.previous.onclick = () => this.draw(this.page - 1);
    this.next.onclick = () => this.draw(this.page + 1);
    this.headers = [...root.querySelectorAll("th")];
    this.headers.forEach((header, k) => {
      const { key } = this.columns[k];
      const onclick = () => this.choose("sort", this.chosen("sort") === key ? `-${key}` : key);
      header.replaceChildren(element("button", { type: "button", onclick }, header.textContent));
    });
    this.page = 0;
  }

  chosen(what) {
    return chosen(`${what}.${this.title}`);
  }

  choose(what, value) {
    remember({ [`${what}.${this.title}`]: value });
    this.draw(0);
  }

  sorted() {
    const rows = this.held.map((_, row) => row);
    const sort = this.chosen("sort");
    const k = this.columns.findIndex(({ key }) => sort === key || sort === `-${key}`);
    this.headers.forEach((header) => header.removeAttribute("aria-sort"));
    if (k < 0) return rows;
    const sign = sort === this.columns[k].key ? 1 : -1;
    this.headers[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keys = sortKeys(this.columns[k]);
    return rows.sort((i, j) => {
      const [a, b] = [keys[i], keys[j]];
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
    });
  }

  // The rows to show, and the reasons why others are not shown.
  matching() {
    const wanted = this.search.value.trim();
    const holds = (text) => text.toLowerCase().includes(wanted.toLowerCase());
    const words = this.columns.filter(isWords);
    const found = (row) => words.some(({ text }) => holds(text[row])) || pooledIn(this.names[row]).some(holds);
    const filters = [
      [(row) => isShown(this.names[row]), `only ${chosen("group")}`],
      [(row) => !wanted || found(row), `only those that match “${wanted}”`],
      [(row) => !this.held[row] || this.showHeld.checked, "without extrapolated results"],
    ];
    let rows = this.sorted();
    const reasons = [];
    for (const [keeps, reason] of filters) {
      const kept = rows.filter(keeps);
      if (kept.length < rows.length) reasons.push(reason);
      rows = kept;
    }
    return { rows, reasons };
  }

  draw(page = this.page, size = this.pageRows) {
    if (this.search.value !== this.chosen("search")) this.search.value = this.chosen("search");
    // A short table needs no search, unless one has followed the reader here from another target.
    if (this.search.value) this.search.parentElement.hidden = false;
    if (this.showHeld) this.showHeld.checked = this.chosen("all") !== "";
    const { rows, reasons } = this.matching();
    const lastPage = Math.max(0, Math.ceil(rows.length / size) - 1);
    this.page = Math.min(Math.max(page, 0), lastPage);
    const first = this.page * size;
    const shown = rows.slice(first, first + size);
    this.root.querySelector("tbody").replaceChildren(...shown.map((row) => this.row(row)));
    labelCells(this.root.querySelector("table"));
    this.root.querySelector(".omitted").textContent = reasons.length
      ? `${counted(rows.length)} of ${counted(this.held.length)} rows: ${reasons.join(", and ")}.`
      : "";
    this.root.querySelector(".pager span").textContent = `${first + 1} to ${first + shown.length} of ${counted(rows.length)}`;
    this.root.querySelector(".pager").hidden = lastPage === 0;
    // Not `disabled`, which would drop the keyboard's focus.
    this.previous.setAttribute("aria-disabled", this.page === 0);
    this.next.setAttribute("aria-disabled", this.page === lastPage);
  }

  row(row) {
    const line = element("tr");
    for (const { kind, text } of this.columns) {
      let content = text[row];
      if (kind === "provider" && directory.has(content)) {
        if (content === state.provider) line.className = "chosen";
        content = element("button", { type: "button", onclick: () => showDetails(text[row]) }, content);
      }
      line.append(element("td", { className: kind }, content));
    }
    return line;
  }
}

function drawTables(...paging) {
  visible(".table:not([data-table]) table").forEach(labelCells);
  for (const root of visible("[data-table]")) {
    if (!tables.has(root)) tables.set(root, new PagedTable(root));
    tables.get(root).draw(...paging);
  }
}
