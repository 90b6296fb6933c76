// Charts are drawn when their section is first shown, one at a time, so that the page answers meanwhile.
const charts = new Map();
const MANY_MARKS = 2000;
const ERRORS_ONLY = 1;
let drawing = Promise.resolve();

async function drawChart(root) {
  const { spec, data } = embedded.items[root.dataset.chart];
  const shown = ({ provider }) => isShown(provider);
  const datasets = Object.fromEntries(Object.entries(data).map(([name, frame]) => [name, records(frame).filter(shown)]));
  const many = Object.values(datasets).some((rows) => rows.length > MANY_MARKS);
  // Vega would warn of every layer that is empty until a provider is chosen.
  const options = { actions: false, mode: "vega-lite", renderer: many ? "canvas" : "svg", logLevel: ERRORS_ONLY };
  // Vega replaces the element's label with the description.
  const { view } = await vegaEmbed(root, { ...spec, datasets, description: root.ariaLabel }, options);
  view.addEventListener("click", (_, mark) => providerNames.has(mark?.datum?.provider) && choose(mark.datum.provider));
  charts.set(root, view);
}

async function updateChart(root) {
  if (root.closest("section").hidden) return;
  if (!charts.has(root)) await drawChart(root);
  const view = charts.get(root);
  if (view.signal("chosen") !== state.provider) await view.signal("chosen", state.provider).runAsync();
  root.dataset.drawn = state.provider ?? "";
  await new Promise((resume) => setTimeout(resume));
}

function forgetCharts() {
  drawing = drawing.then(() => {
    charts.forEach((view) => view.finalize());
    charts.clear();
  });
}

function drawCharts() {
  for (const root of visible("[data-chart]")) {
    drawing = drawing
      .then(() => updateChart(root))
      .catch((error) => {
        root.textContent = "This chart could not be drawn.";
        console.error(error);
      });
  }
}
