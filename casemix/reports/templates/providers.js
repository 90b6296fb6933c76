// Finding a provider by its name or id, also where it is pooled in a cluster.
const providerChoice = document.getElementById("provider");
const listed = providerChoice && embedded.items[providerChoice.dataset.directory];
const SUGGESTIONS = 50;
const plainly = (text) => text.trim().replace(/\s+/g, " ").toLowerCase();

// From what the report calls a provider to everything that it answers to.
const directory = new Map(
  (listed ? records(listed.everyone) : []).map(({ label, id, name }) => [label, [label, id, name].filter(Boolean).map(plainly)]),
);
// For each outcome, each cluster's members.
const clusters = new Map();
for (const { outcome, provider, member } of listed ? records(listed.pooled) : []) {
  if (!clusters.has(outcome)) clusters.set(outcome, new Map());
  clusters.get(outcome).set(provider, [...(clusters.get(outcome).get(provider) ?? []), member]);
}

function clustersShown() {
  return clusters.get(document.getElementById("outcome").value) ?? new Map();
}

function pooledIn(cluster) {
  return clustersShown().get(cluster) ?? [];
}

function containing(typed) {
  const wanted = plainly(typed);
  return [...directory].filter(([, [label]]) => label.includes(wanted)).map(([label]) => label);
}

// Those whom the text names in full or, if there are none, in part.
function matches(typed) {
  if (directory.has(typed)) return [typed];
  const wanted = plainly(typed);
  const named = [...directory].filter(([, names]) => names.includes(wanted)).map(([label]) => label);
  return named.length ? named : containing(typed);
}

// Whom to mark, and what to tell the reader.
function lookUp(typed) {
  if (!typed.trim()) return { provider: null, message: "" };
  const found = matches(typed);
  if (!found.length) return { provider: null, message: `No provider in this report matches “${typed}”.` };
  if (found.length > 1) return { provider: null, message: `${counted(found.length)} providers match “${typed}”. Type more, or choose one.` };
  const [label] = found;
  const [cluster] = [...clustersShown()].find(([, members]) => members.includes(label)) ?? [];
  const provider = cluster ?? label;
  const message = cluster ? `${label} is too small to judge alone. It is pooled in ${cluster}, which is marked.` : `${label} is marked.`;
  return { provider, message: isShown(provider) ? message : `${label} is not in ${chosen("group")}.` };
}

function suggest() {
  const near = containing(providerChoice.value).slice(0, SUGGESTIONS);
  document.getElementById("providers").replaceChildren(...near.map((value) => element("option", { value })));
}
