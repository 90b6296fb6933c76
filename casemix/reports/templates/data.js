"use strict";
// The embedded data, and what the reader has chosen. Users' text reaches the page only through textContent.
const embedded = JSON.parse(document.getElementById("data").textContent);
const state = { provider: null, members: null };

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

function visible(selector) {
  return [...document.querySelectorAll(`section:not([hidden]) ${selector}`)];
}
