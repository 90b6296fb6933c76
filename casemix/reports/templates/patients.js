"use strict";
// Every sentence about a result comes worded in the data. This only chooses which to show.
const data = JSON.parse(document.getElementById("data").textContent);
const views = new Map(data.views);
const byId = (id) => document.getElementById(id);
const cards = [...document.querySelectorAll("article")];
const lists = () => [...byId("lists").querySelectorAll("select")];
const way = () => data.ways[byId("way").value];
// Without accents, letter case or punctuation, so that "st marys" finds "St. Mary's".
const plain = (text) =>
  text.normalize("NFKD").toLowerCase().replace(/[\p{M}'’]/gu, "").replace(/[^\p{L}\p{N}]+/gu, " ").trim();
const names = cards.map((card) => plain(card.querySelector("h3").textContent));
const places = cards.map((card) => plain(card.querySelector(".groups")?.textContent ?? ""));

function makeLists() {
  const labels = way().lists.map((list) => {
    const label = document.createElement("label");
    const select = document.createElement("select");
    select.append(new Option("Choose", ""), ...list.levels.map(([level, text]) => new Option(text, level)));
    label.append(`${list.label} `, select);
    return label;
  });
  byId("lists").replaceChildren(...labels);
}

// The target to show, its heading, and what to say if it is not the one that the reader asked for.
function chosen() {
  const everyone = (hint) => ({ target: "system", heading: "All patients", hint });
  const levels = lists().map((select) => select.value);
  const blank = way().lists.filter((_, k) => levels[k] === "").map((list) => list.label.toLowerCase());
  if (blank.length === levels.length && blank.length) return everyone("");
  if (blank.length) return everyone(`Choose the ${blank.join(" and ")} too. Until then, these figures are for all patients.`);
  const words = lists().map((select, k) => `${way().lists[k].label}: ${select.selectedOptions[0].text}`);
  const heading = words.join(", ") || way().label;
  const found = way().targets.find(([own]) => own.every((level, k) => level === levels[k]));
  if (found) return { target: found[1], heading, hint: "" };
  return everyone(`No patient in these records had this combination (${heading}), so these figures are for all patients.`);
}

function entryOf(view, place) {
  const [sentence, tone, figure, range, note, marks, unlike] = view.entries[place];
  const text = (number) => data.texts[number];
  return { sentence: text(sentence), tone: text(tone), figure: text(figure), range: text(range), note: text(note), marks, unlike };
}

function showAverage(root, view) {
  root.querySelector(".average").hidden = !view.average;
  root.querySelector(".average > *").textContent = view.average;
}

function fill(result, view, entry) {
  for (const part of ["sentence", "figure", "range", "note"]) result.querySelector(`.${part}`).textContent = entry[part];
  result.querySelector(".sentence").className = `sentence ${entry.tone}`;
  result.querySelector(".numbers").hidden = !entry.figure;
  showAverage(result, view);
  const bar = result.querySelector(".bar");
  ["low", "at", "high"].forEach((name, k) => bar.style.setProperty(`--${name}`, `${entry.marks[k] ?? 0}%`));
  bar.style.setProperty("--average", `${view.mark ?? 0}%`);
  bar.querySelector("u").hidden = !view.average;
}

// By figure, those that have treated such patients come first, and those with no figure last.
function ordered(outcomes) {
  const order = cards.map((_, place) => place);
  if (!byId("order").value) return order;
  const keys = order.map((place) => {
    const { marks, unlike } = entryOf(outcomes[data.ordering], place);
    return marks.length ? [Number(unlike), data.better === "higher" ? -marks[1] : marks[1]] : [2, 0];
  });
  return order.sort((a, b) => keys[a][0] - keys[b][0] || keys[a][1] - keys[b][1]);
}

function find() {
  const typed = byId("find").value.trim();
  const words = plain(typed).split(" ");
  // Words in the order typed are the surer match, so the others count only if there is none.
  let found = names.map((name) => name.includes(plain(typed)));
  if (!found.includes(true)) found = names.map((name, k) => words.every((word) => `${name} ${places[k]}`.includes(word)));
  cards.forEach((card, k) => (card.hidden = !found[k]));
  const number = found.filter(Boolean).length;
  byId("count").textContent =
    number === cards.length ? `All ${number} providers are shown.`
    : number ? `Showing ${number} of ${cards.length} providers, for “${typed}”.`
    : `No provider matches “${typed}”. Try part of its name.`;
}

function show() {
  const { target, heading, hint } = chosen();
  const outcomes = views.get(target);
  byId("whom").textContent = heading;
  byId("hint").textContent = hint;
  byId("hint").hidden = !hint;
  document.querySelectorAll(".summary").forEach((summary, k) => {
    showAverage(summary, outcomes[k]);
    summary.querySelector(".apart").textContent = outcomes[k].caution;
  });
  cards.forEach((card, place) =>
    card.querySelectorAll(".result").forEach((result, k) => fill(result, outcomes[k], entryOf(outcomes[k], place))));
  byId("cards").append(...ordered(outcomes).map((place) => cards[place]));
}

// The view is kept after the # of the address, which a browser sends to no server.
function remember() {
  const state = new URLSearchParams({ way: byId("way").value, find: byId("find").value, order: byId("order").value });
  lists().forEach((select) => state.append("is", select.value));
  history.replaceState(null, "", `#${state}`);
}

function choose(select, value) {
  select.selectedIndex = Math.max([...select.options].findIndex((option) => option.value === value), 0);
}

function recall() {
  const state = new URLSearchParams(location.hash.slice(1));
  choose(byId("way"), state.get("way"));
  makeLists();
  lists().forEach((select, k) => choose(select, state.getAll("is")[k]));
  choose(byId("order"), data.ordering === null ? "" : state.get("order"));
  byId("find").value = state.get("find") ?? "";
  show();
  find();
}

byId("way").addEventListener("change", makeLists);
for (const form of document.forms) {
  form.hidden = false;
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("change", (event) => {
    if (event.target !== byId("find")) show();
    remember();
  });
}
byId("find").addEventListener("input", find);
document.querySelector("a[href='#reading']").addEventListener("click", (event) => {
  // Following the link would replace the view in the address.
  event.preventDefault();
  byId("reading").tabIndex = -1;
  byId("reading").focus();
});
addEventListener("hashchange", recall);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));
recall();
