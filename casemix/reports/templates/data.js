"use strict";
// The embedded data, and what the reader has chosen. Users' text reaches the page only through textContent.
const embedded = JSON.parse(document.getElementById("data").textContent);
// `provider` is the one that is marked, and `members` are those of the group to which the page is narrowed.
const state = { provider: null, members: null };

// Every choice lives in the address, so that a view survives a reload or Back, and can be linked to.
function chosen(key) {
  return new URLSearchParams(location.hash.slice(1)).get(key) ?? "";
}

function addressWith(changes) {
  const choices = new URLSearchParams(location.hash.slice(1));
  for (const [key, value] of Object.entries(changes)) {
    if (value) choices.set(key, value);
    else choices.delete(key);
  }
  return `#${choices}`;
}

// Back undoes a `step`, but not each letter typed. The history's state marks an address as the page's own.
function remember(changes, { step = false } = {}) {
  const address = addressWith(changes);
  if (step && address !== addressWith({})) history.pushState(true, "", address);
  else history.replaceState(true, "", address);
}

// Whether a provider is in the group to which the page is narrowed.
function isShown(provider) {
  return state.members === null || provider === undefined || state.members.has(provider);
}

function column(index) {
  const packed = embedded.columns[index];
  if (!Array.isArray(packed)) embedded.columns[index] = packed.codes.map((code) => packed.levels[code] ?? null);
  return embedded.columns[index];
}

function records(frame) {
  const columns = Object.entries(frame).map(([name, index]) => [name, column(index)]);
  return columns[0][1].map((_, row) => Object.fromEntries(columns.map(([name, values]) => [name, values[row]])));
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function counted(number) {
  return number.toLocaleString("en");
}

function visible(selector) {
  return [...document.querySelectorAll(`section:not([hidden]) ${selector}`)];
}
