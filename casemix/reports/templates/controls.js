// The page follows its address: a control only changes the address, and `refresh` shows what that says.
const [outcomeChoice, targetChoice, groupChoice] = ["outcome", "target", "group"].map((id) => document.getElementById(id));
const lists = [outcomeChoice, targetChoice, groupChoice].filter(Boolean);
const controls = document.getElementById("controls");
const PRINTED_ROWS = 1000;
let narrowedTo = "";

function refresh() {
  lists.forEach(select);
  for (const section of document.querySelectorAll("main section")) {
    const { outcome = outcomeChoice.value, target = targetChoice.value } = section.dataset;
    section.hidden = outcome !== outcomeChoice.value || target !== targetChoice.value;
  }
  if (groupChoice && groupChoice.value !== narrowedTo) narrow();
  if (providerChoice) mark();
  drawContents();
  drawProfiles();
  drawTables();
  drawCharts();
}

// An address from another report may name what this one lacks.
function select(list) {
  const options = [...list.options];
  const named = options.find(({ value }) => value === chosen(list.id));
  list.selectedIndex = (named ?? options.find((option) => option.defaultSelected))?.index ?? 0;
}

function narrow() {
  narrowedTo = groupChoice.value;
  state.members = narrowedTo ? new Set(column(groupChoice.selectedOptions[0].dataset.members)) : null;
  const notice = document.getElementById("narrowed");
  notice.hidden = state.members === null;
  notice.textContent = `Tables and charts show only the providers in ${narrowedTo}. Averages, limits and sentences are still those of all providers.`;
  forgetCharts();
  tables.forEach((table) => (table.page = 0));
}

function mark() {
  if (providerChoice.value !== chosen("provider")) providerChoice.value = chosen("provider");
  const { provider, message } = lookUp(providerChoice.value);
  state.provider = provider;
  document.getElementById("found").replaceChildren(message, ...(provider === null ? [] : detailsLink()));
}

function sectionCalled(title) {
  return [...document.querySelectorAll("main section:not([hidden])")].find((section) => section.dataset.title === title);
}

function linkTo(title, text = title) {
  const link = element("a", { href: addressWith({ section: title }) }, text);
  link.dataset.section = title;
  return link;
}

function cardTitle() {
  return visible("[data-profile]")[0]?.closest("section").dataset.title;
}

function detailsLink() {
  return cardTitle() ? [" ", linkTo(cardTitle(), "See its details")] : [];
}

function drawContents() {
  const entries = [];
  for (const part of document.querySelectorAll(".part")) {
    const titles = [...part.querySelectorAll("section:not([hidden])")].map((section) => section.dataset.title);
    const heading = part.querySelector(".part-title");
    part.hidden = !titles.length;
    if (titles.length && !heading.hidden) entries.push(element("strong", {}, heading.textContent));
    entries.push(...titles.map((title) => linkTo(title)));
  }
  document.getElementById("contents").replaceChildren(...entries);
  for (const link of visible(".answers [data-section]")) {
    link.href = addressWith({ section: link.dataset.section });
    link.hidden = !sectionCalled(link.dataset.section);
  }
}

function goTo(title) {
  const section = sectionCalled(title);
  if (!section) return;
  section.querySelector(".fold")?.setAttribute("open", "");
  section.focus({ preventScroll: true });
  section.scrollIntoView();
}

function showDetails(provider) {
  remember({ provider, section: cardTitle() }, { step: true });
  refresh();
  goTo(cardTitle());
}

// The provider's card grows as it is filled, which must not move what the reader has just clicked.
function markInPlace(provider, clicked) {
  const before = clicked.getBoundingClientRect().top;
  remember({ provider });
  refresh();
  scrollBy(0, clicked.getBoundingClientRect().top - before);
}

// The browser itself returns to where the reader was on an address that the page has seen before.
function arrive() {
  const isNew = history.state === null;
  refresh();
  if (isNew) goTo(chosen("section"));
  history.replaceState(true, "");
}

for (const list of lists) {
  list.onchange = () => {
    remember({ [list.id]: list.value, section: "" }, { step: true });
    refresh();
  };
}
controls.onsubmit = (event) => event.preventDefault();
if (providerChoice) {
  providerChoice.onfocus = suggest;
  providerChoice.oninput = () => {
    suggest();
    remember({ provider: providerChoice.value });
    refresh();
  };
  providerChoice.onkeydown = (event) => {
    if (event.key === "Enter" && state.provider !== null) showDetails(providerChoice.value);
  };
}
document.getElementById("skip").onclick = (event) => {
  // Following the link would wipe the choices from the address.
  event.preventDefault();
  document.getElementById("report").focus();
};
addEventListener("click", (event) => {
  const title = event.target.closest("a[data-section]")?.dataset.section;
  if (title === undefined || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  remember({ section: title }, { step: true });
  goTo(title);
});

let folded = [];
addEventListener("beforeprint", () => {
  folded = visible("details:not([open])");
  folded.forEach((details) => (details.open = true));
  drawTables(0, PRINTED_ROWS);
});
addEventListener("afterprint", () => {
  folded.forEach((details) => (details.open = false));
  drawTables(0);
});

// The controls stay at the top of a wide window, and must not cover a heading that is jumped to.
const makeRoom = () => document.documentElement.style.setProperty("--controls", `${controls.offsetHeight}px`);
new ResizeObserver(makeRoom).observe(controls);
addEventListener("resize", drawCharts);
addEventListener("popstate", arrive);
arrive();
