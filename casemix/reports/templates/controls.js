// The choice of outcome, target, group and provider.
const [outcomeChoice, targetChoice, providerChoice] = ["outcome", "target", "provider"].map((id) => document.getElementById(id));
const providerNames = new Set(providerChoice ? column(providerChoice.dataset.column) : []);
const SUGGESTIONS = 50;
const PRINTED_ROWS = 1000;

function refresh() {
  for (const section of document.querySelectorAll("main > section")) {
    const { outcome = outcomeChoice.value, target = targetChoice.value } = section.dataset;
    section.hidden = outcome !== outcomeChoice.value || target !== targetChoice.value;
  }
  const links = visible("h2").map((title) => element("a", { href: `#${title.parentElement.id}` }, title.textContent));
  document.getElementById("contents").replaceChildren(...links);
  drawProfiles();
  drawTables();
  drawCharts();
}

function choose(provider, goThere = false) {
  state.provider = provider;
  if (provider !== null) providerChoice.value = provider;
  refresh();
  const card = goThere && visible("[data-profile]")[0]?.closest("section");
  if (card) {
    card.focus({ preventScroll: true });
    card.scrollIntoView();
  }
}

function suggest() {
  const typed = providerChoice.value.toLowerCase();
  const near = [...providerNames].filter((name) => name.toLowerCase().includes(typed)).slice(0, SUGGESTIONS);
  document.getElementById("providers").replaceChildren(...near.map((value) => element("option", { value })));
}

outcomeChoice.onchange = targetChoice.onchange = () => {
  refresh();
  // A chart drawn before the window changed size, and hidden since, has its old width.
  dispatchEvent(new Event("resize"));
};
const groupChoice = document.getElementById("group");

function narrow() {
  state.members = groupChoice.value === "" ? null : new Set(column(groupChoice.value));
  const notice = document.getElementById("narrowed");
  notice.hidden = state.members === null;
  notice.textContent = `Tables and charts show only the providers in ${groupChoice.selectedOptions[0].text}. Averages, limits and sentences are still those of all providers.`;
  forgetCharts();
  tables.forEach((table) => (table.page = 0));
  refresh();
}

if (groupChoice) groupChoice.onchange = narrow;
document.getElementById("controls").onsubmit = (event) => event.preventDefault();
if (providerChoice) {
  providerChoice.oninput = () => {
    suggest();
    const provider = providerNames.has(providerChoice.value) ? providerChoice.value : null;
    if (provider !== state.provider) choose(provider);
  };
  providerChoice.onkeydown = (event) => {
    if (event.key === "Enter" && state.provider !== null) choose(state.provider, true);
  };
  suggest();
}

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
refresh();
