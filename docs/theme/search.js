// Lists the sections that best match the words typed, in place of the page. A word in a heading counts most.
const MOST = 25;
const query = document.getElementById("query");
const found = document.getElementById("found");
const article = document.querySelector("article");

// A question is mostly words that say nothing of its subject.
const FILLERS = new Set(
  "a an and are can do does for from how i in is it me my of on or the to use what when where which who why with".split(" "),
);

// One form for a word's inflections, and for its British and American spellings.
function stem(word) {
  return word
    .replace(/([iy])z(?=e|ing|ation)/, "$1s")
    .replace(/(?<=...)our/, "or")
    .replace(/(?<=..)ies$/, "y")
    .replace(/(?<=...)(ations?|ing|ed|es|is|e|(?<!s)s)$/, "");
}

const wordsOf = (text) => text.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
const plain = (html) => new DOMParser().parseFromString(html, "text/html").body.textContent;
let sections;

function readSections() {
  const pages = new Map(SEARCH_INDEX.docs.map((each) => [each.location, each.title]));
  return SEARCH_INDEX.docs
    .filter((each) => each.location.includes("#"))
    .map((each) => ({
      location: each.location,
      page: plain(pages.get(each.location.split("#")[0]) ?? ""),
      title: plain(each.title),
      text: plain(each.text),
    }))
    .map((each) => ({ ...each, stems: [each.page, each.title, each.text].map((text) => wordsOf(text).map(stem)) }));
}

// A word may be unfinished, so a long enough one matches all that begin with it.
const isMatch = (word, other) => (word.length > 2 ? other.startsWith(word) : other === word);

function points(section, word) {
  const [page, title, text] = section.stems.map((stems) => stems.filter((each) => isMatch(word, each)).length);
  return 4 * Math.min(page, 1) + 10 * Math.min(title, 1) + Math.min(text, 5);
}

// Sections that lack some of the words come last. A rare word counts for more, and so does the very phrase.
function ranked(words, phrase) {
  const table = sections.map((section) => words.map((word) => points(section, word)));
  const rarity = words.map((_, k) => Math.log(1 + sections.length / (1 + table.filter((row) => row[k]).length)));
  const scored = sections.map((section, at) => {
    const exact = `${section.title} ${section.text}`.toLowerCase().includes(phrase);
    const score = table[at].reduce((sum, each, k) => sum + each * rarity[k], 0);
    return { section, matched: table[at].filter(Boolean).length, score: exact ? 2 * score : score };
  });
  const enough = scored.filter(({ matched }) => 2 * matched > words.length);
  return enough.sort((a, b) => b.matched - a.matched || b.score - a.score).map(({ section }) => section);
}

function entry(section, sought) {
  const link = document.createElement("a");
  link.href = `${document.body.dataset.root}/${section.location}`;
  link.textContent = section.page === section.title ? section.title : `${section.page}: ${section.title}`;
  // A link within this page loads nothing, so the page has to be shown again here.
  link.onclick = () => show((query.value = ""));
  const place = sought.map((each) => section.text.toLowerCase().indexOf(each)).find((at) => at >= 0) ?? 0;
  const start = Math.max(place - 80, 0);
  const excerpt = document.createElement("p");
  excerpt.textContent = `${start ? "…" : ""}${section.text.slice(start, start + 220)}…`;
  return [link, excerpt];
}

function show(typed) {
  const all = wordsOf(typed);
  const telling = all.filter((word) => !FILLERS.has(word));
  const words = telling.length ? telling : all;
  [found.hidden, article.hidden] = [!words.length, words.length > 0];
  if (!words.length) return;
  sections ??= readSections();
  // What was typed from the first telling word to the last, so that `washout_days` is one phrase.
  const lower = typed.toLowerCase();
  const phrase = lower.slice(lower.indexOf(words[0]), lower.lastIndexOf(words.at(-1)) + words.at(-1).length);
  const best = ranked(words.map(stem), phrase).slice(0, MOST);
  const heading = document.createElement("h1");
  heading.textContent = best.length ? "Found" : "Nothing found";
  found.replaceChildren(heading, ...best.flatMap((each) => entry(each, [phrase, ...words.map(stem)])));
  scrollTo(0, 0);
}

query.addEventListener("input", () => show(query.value));
