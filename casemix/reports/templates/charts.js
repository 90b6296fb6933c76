// Charts are drawn when their section is first shown, one at a time, so that the page answers meanwhile.
const charts = new Map();
const MANY_MARKS = 2000;
const ERRORS_ONLY = 1;
// About what a chart's legend and axis add to its height.
const SURROUND = 90;
let drawing = Promise.resolve();

async function drawChart(root, width) {
  const { spec, data } = embedded.items[root.dataset.chart];
  const shown = ({ provider }) => isShown(provider);
  const datasets = Object.fromEntries(Object.entries(data).map(([name, frame]) => [name, records(frame).filter(shown)]));
  const many = Object.values(datasets).some((rows) => rows.length > MANY_MARKS);
  // Vega would warn of every layer that is empty until a provider is chosen.
  const options = { actions: false, mode: "vega-lite", renderer: many ? "canvas" : "svg", logLevel: ERRORS_ONLY };
  // Vega replaces the element's label with the description.
  const { view } = await vegaEmbed(root, { ...spec, width, datasets, description: root.ariaLabel }, options);
  root.style.minHeight = "";
  view.addEventListener("click", (_, mark) => directory.has(mark?.datum?.provider) && markInPlace(mark.datum.provider, root));
  charts.set(root, { view, width, providers: new Set(Object.values(datasets).flat().map(({ provider }) => provider)) });
}

async function updateChart(root) {
  const section = root.closest("section");
  if (section.hidden) return;
  // The section's width, because a folded chart has none, and it must be ready to print.
  const width = section.clientWidth;
  if (charts.get(root)?.width !== width) {
    charts.get(root)?.view.finalize();
    await drawChart(root, width);
    await new Promise((resume) => setTimeout(resume));
  }
  const { view, providers } = charts.get(root);
  if (view.signal("chosen") !== state.provider) await view.signal("chosen", state.provider).runAsync();
  const caption = providers.has(state.provider) ? [`Marked: ${state.provider}.`, ...detailsLink()] : [];
  root.nextElementSibling.replaceChildren(...caption);
}

function forgetCharts() {
  drawing = drawing.then(() => {
    charts.forEach(({ view }) => view.finalize());
    charts.clear();
  });
}

function drawCharts() {
  for (const root of visible("[data-chart]")) {
    // Its place is kept, so that the text below does not jump when it is drawn.
    const { height } = embedded.items[root.dataset.chart].spec;
    if (!root.firstChild && height > 0) root.style.minHeight = `${height + SURROUND}px`;
    drawing = drawing
      .then(() => updateChart(root))
      .catch((error) => {
        root.textContent = "This chart could not be drawn.";
        console.error(error);
      });
  }
}
