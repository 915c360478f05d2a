// Builds elements and fetches data. Nothing is ever parsed as HTML, so users' text stays text.

/** @typedef {Node | string | false} Child */

/**
 * @param {string} tag
 * @param {string} classes
 * @param {Child[]} children
 */
export function html(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children.filter((child) => child !== false));
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, String(value));
  }
  element.append(...children.filter((child) => child !== false));
  return element;
}

/**
 * Users' text, kept from turning round the text beside it.
 * @param {string} text
 */
export function isolated(text) {
  return html("bdi", "", text);
}

/**
 * @param {string} label
 * @param {() => void} action
 */
export function button(label, action) {
  const element = html("button", "", isolated(label));
  element.addEventListener("click", action);
  return element;
}

/** @param {number} share */
export function bar(share) {
  const filled = html("div", "");
  filled.style.width = `${Math.min(100, 100 * share)}%`;
  return html("div", "bar", filled);
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Leaves an element alone if nothing has changed, so that focus and selections survive an update.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, ...children) {
  const [element, fresh] = [byId(id), html("div", "", ...children)];
  if (element.innerHTML !== fresh.innerHTML) {
    element.replaceChildren(...fresh.childNodes);
  }
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, count)) / 10));
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  return `${(count / 1024 ** power).toFixed(power === 0 ? 0 : 1)}\u00a0${units[power]}`;
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * Two digits past the leading nines, rounded down so as never to overstate.
 * @param {number} chance
 */
export function percent(chance) {
  const scale = 10 ** Math.min(10, Math.max(0, Math.floor(-Math.log10(1 - chance))));
  return `${Math.floor(chance * 100 * scale + 1e-6) / scale}%`;
}

/**
 * @param {string} what
 * @param {Record<string, string>} query
 * @returns {Promise<unknown>}
 */
export async function ask(what, query = {}) {
  const token = new URLSearchParams(location.search).get("token")?.trim();
  const response = await fetch(`api/${what}?${new URLSearchParams(query)}`, {
    headers: { authorization: `Bearer ${token}` },
    signal: AbortSignal.timeout(15_000),
  });
  if (!response.ok) {
    throw new Error(await response.text());
  }
  return response.json();
}

/** @param {unknown} error */
export function reason(error) {
  return error instanceof Error ? error.message : String(error);
}
