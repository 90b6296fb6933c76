// The chosen provider's card.
function plainTable(headers, rows) {
  const kind = (k) => (k ? "number" : "text");
  const head = headers.map((text, k) => element("th", { scope: "col", className: kind(k) }, text));
  const body = rows.map((row) => element("tr", {}, ...row.map((text, k) => element("td", { className: kind(k) }, text))));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...body));
  return element("div", { className: "scroll", tabIndex: 0, role: "region", ariaLabel: "Its case mix" }, table);
}

// Whole percentages that keep their total: those nearest to the next one up are raised.
function percentages(shares) {
  const whole = shares.map((share) => Math.floor(Math.max(0, 100 * share)));
  const short = Math.round(100 * shares.reduce((a, b) => a + b)) - whole.reduce((a, b) => a + b);
  const order = shares.map((_, k) => k).sort((a, b) => 100 * shares[b] - whole[b] - (100 * shares[a] - whole[a]));
  order.slice(0, Math.max(0, short)).forEach((k) => whole[k]++);
  return whole;
}

function caseMixTable(entries, row) {
  const gap = (value) => (value === null ? "–" : (Math.round(value) / 100 + 0).toFixed(2).replace("-", "−"));
  const rows = entries.map((entry) => {
    const levels = entries.filter((each) => each.share && each.covariate === entry.covariate);
    const inUnits = (standardised) => {
      const values = (entry.share ? levels : [entry]).map((each) => each.mean + standardised(each) * each.sd);
      if (entry.share) return `${percentages(values)[levels.indexOf(entry)]}%`;
      const [value] = values;
      const digits = Math.min(20, Math.max(0, 1 - Math.floor(Math.log10(entry.sd * 2))));
      return value
        .toLocaleString("en", { maximumFractionDigits: digits, signDisplay: "negative" })
        .replace("-", "−");
    };
    const [own, after] = [column(entry.own)[row], column(entry.after)[row]];
    return [entry.label, inUnits((each) => column(each.own)[row] / 100), inUnits((each) => each.target),
      gap(own - 100 * entry.target), gap(after)];
  });
  return [
    element("h3", {}, "Its case mix against the target"),
    element("p", { className: "reading" }, "Gaps are in standard deviations. Under 0.1 either way is close."),
    plainTable(["Characteristic", "All its patients", "Target", "Gap", "Gap after weighting"], rows),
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
    const list = known.map(([label, text]) =>
      element("div", { className: text.length > 60 ? "long" : "" }, element("dt", {}, label), element("dd", {}, text)));
    root.replaceChildren(
      element("h3", { className: "name" }, `Provider ${state.provider}`),
      element("dl", { className: "facts" }, ...list),
      ...(caseMix?.length ? caseMixTable(caseMix, row) : []),
    );
  }
}
