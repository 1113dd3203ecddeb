// Building the page. Text always goes in as text, so no name can become markup.

export const $ = (id) => document.getElementById(id);

// A child that is false, null or "" is left out, so that `condition && child` can be given.
const present = (children) => children.flat().filter((child) => child || child === 0);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...present(children));
  return made;
}

export const fill = (place, ...children) => place.replaceChildren(...present(children));
export const paragraph = (...children) => element("p", {}, ...children);
export const note = (...children) => element("p", { className: "quiet" }, ...children);
export const strong = (text) => element("strong", {}, text);
export const small = (text) => element("small", {}, text);
export const banner = (kind, ...children) => element("p", { className: `banner ${kind}` }, ...children);
export const list = (items) => element("ul", { className: "entries" }, items.map((item) => element("li", {}, item)));

export function tile(name, value, remark, className = "") {
  return element("div", { className }, name, strong(value), remark && small(remark));
}

// A table that is too wide for the screen scrolls by itself, so that no word has to break.
export function table(head, rows, className = "") {
  const row = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  const made = element("table", { className },
    element("thead", {}, row("th", head)),
    element("tbody", {}, rows.map((cells) => row("td", cells))));
  return element("div", { className: "scrolls" }, made);
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

const drawn = new Map();

// Redrawing what has not changed would take the keyboard's focus away.
export function whenChanged(name, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(name) !== text) draw(data);
  drawn.set(name, text);
}

export const forgetDrawn = () => drawn.clear();

const questions = new Map();

// Shows that the twin is working, and then its answer or its refusal. The last question wins.
export async function answerIn(place, ask) {
  questions.set(place, ask);
  fill(place, note("Simulating…"));
  const answer = await ask().catch((error) => banner("bad", error.message));
  if (questions.get(place) === ask) fill(place, answer);
}

export function clearAnswer(place, ...children) {
  questions.delete(place);
  fill(place, ...children);
}
