// Lists the sections that hold every word typed, in place of the page. A word in a heading counts most.
const MOST = 25;
const query = document.getElementById("query");
const found = document.getElementById("found");
const article = document.querySelector("article");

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
    }));
}

function score(section, words) {
  const [title, text] = [section.title.toLowerCase(), section.text.toLowerCase()];
  const scores = words.map((word) => 10 * title.includes(word) + Math.min(text.split(word).length - 1, 5));
  return scores.includes(0) ? 0 : scores.reduce((a, b) => a + b);
}

function entry(section, word) {
  const link = document.createElement("a");
  link.href = `${document.body.dataset.root}/${section.location}`;
  link.textContent = section.page === section.title ? section.title : `${section.page}: ${section.title}`;
  // A link within this page loads nothing, so the page has to be shown again here.
  link.onclick = () => show((query.value = ""));
  const start = Math.max(section.text.toLowerCase().indexOf(word) - 80, 0);
  const excerpt = document.createElement("p");
  excerpt.textContent = `${start ? "…" : ""}${section.text.slice(start, start + 220)}…`;
  return [link, excerpt];
}

function show(typed) {
  const words = typed.toLowerCase().split(/\s+/).filter(Boolean);
  [found.hidden, article.hidden] = [!words.length, words.length > 0];
  if (!words.length) return;
  sections ??= readSections();
  const ranked = sections.map((each) => [score(each, words), each]).filter(([points]) => points > 0);
  ranked.sort((a, b) => b[0] - a[0]);
  const heading = document.createElement("h1");
  heading.textContent = ranked.length ? "Found" : "Nothing found";
  found.replaceChildren(heading, ...ranked.slice(0, MOST).flatMap(([, each]) => entry(each, words[0])));
  scrollTo(0, 0);
}

query.addEventListener("input", () => show(query.value));
