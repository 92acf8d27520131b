// Anyone can transmit, so the page is built from text nodes, and never from markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children.filter((child) => child !== null && child !== undefined && child !== ""));
  return element;
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Draws again only when `facts` have changed, which spares a reader's selection.
const drawn = new WeakMap();
export function fill(element, facts, children) {
  const key = JSON.stringify(facts);
  if (drawn.get(element) !== key) element.replaceChildren(...children());
  drawn.set(element, key);
}

export function pair(name, value, className = "") {
  return make("div", className, make("dt", "", name), make("dd", "", value));
}
