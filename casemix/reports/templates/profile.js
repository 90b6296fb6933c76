// The chosen provider's card.
function plainTable(headers, rows) {
  const kind = (k) => (k ? "number" : "text");
  const head = headers.map((text, k) => element("th", { scope: "col", className: kind(k) }, text));
  const body = rows.map((row) => element("tr", {}, ...row.map((text, k) => element("td", { className: kind(k) }, text))));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...body));
  return element("div", { className: "scroll", tabIndex: 0 }, table);
}

function caseMixTable(entries, row) {
  const hundredths = (value) => (value === null ? "–" : (value / 100).toFixed(2).replace("-", "−"));
  const rows = entries.map((entry) => {
    const mean = (value) =>
      entry.share ? `${Math.round(100 * value)}%` : value.toLocaleString("en", { maximumSignificantDigits: 3 });
    const [own, before, after] = [entry.mean_before, entry.before, entry.after].map((index) => column(index)[row]);
    return [entry.label, mean(own), mean(entry.target), hundredths(before), hundredths(after)];
  });
  return [
    element("h3", {}, "Its case mix against the target"),
    element("p", { className: "reading" }, "Gaps are in standard deviations. Under 0.1 either way is close."),
    plainTable(["Characteristic", "Its patients", "Target", "Gap", "Gap after weighting"], rows),
  ];
}

function drawProfiles() {
  for (const root of visible("[data-profile]")) {
    const { providers, facts, caseMix } = embedded.items[root.dataset.profile];
    const row = column(providers).indexOf(state.provider);
    if (row < 0) {
      const text = state.provider === null
        ? "Choose a provider at the top of the page, in a table or in a chart, to see its result here and marked in every chart."
        : `${state.provider} was not analysed for this outcome.`;
      root.replaceChildren(element("p", { className: "aside" }, text));
      continue;
    }
    const known = facts.map(([label, index]) => [label, column(index)[row]]).filter(([, text]) => text !== "");
    const list = known.map(([label, text]) => element("div", {}, element("dt", {}, label), element("dd", {}, text)));
    root.replaceChildren(
      element("h3", { className: "name" }, state.provider),
      element("dl", { className: "facts" }, ...list),
      ...(caseMix?.length ? caseMixTable(caseMix, row) : []),
    );
  }
}
