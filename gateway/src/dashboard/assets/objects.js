// Browses buckets and folders, and describes the object that was chosen.

import { ask, button, byId, bytes, counted, html, isolated, percent, reason, show } from "./dom.js";

/** @typedef {{objects: {key: string, size: number}[], folders: string[], more: boolean}} Page */

/**
 * @typedef {object} Info
 * @property {number} size
 * @property {number} stored_bytes
 * @property {number} modified_ms
 * @property {number} reliability
 * @property {number | null} target
 * @property {boolean} under_target
 * @property {Record<string, string>} meta
 * @property {string[]} [explanation]
 * @property {{need: number, groups: {peer: string, state: string}[]}[]} parts
 */

export class Browser {
  /** The holders of the chosen object. @type {Set<string>} */
  lit = new Set();
  #place = { bucket: "", prefix: "", after: "" };
  #chosen = "";
  #onLit;

  /** @param {() => void} onLit */
  constructor(onLit) {
    this.#onLit = onLit;
  }

  async refresh() {
    await Promise.all([this.#list(), this.#describe()]);
  }

  /** @param {string} name BUCKET/KEY, or nothing. */
  async choose(name) {
    this.#chosen = name;
    await this.#describe();
    byId("object").scrollIntoView({ block: "nearest" });
  }

  /**
   * @param {string} label
   * @param {string} bucket
   */
  #link(label, bucket, prefix = "", after = "") {
    const link = button(label, () => {
      this.#place = { bucket, prefix, after };
      this.#list();
    });
    // Two links that look alike must not be taken for the same.
    link.dataset.to = `${bucket}/${prefix}${after}`;
    return link;
  }

  async #list() {
    const place = this.#place;
    const rows = await (place.bucket ? this.#entries() : this.#buckets()).catch((error) => [html("li", "", reason(error))]);
    if (place !== this.#place) {
      return;
    }
    const folders = place.prefix.split("/").slice(0, -1);
    const steps = folders.map((name, at) => this.#link(name || "(empty)", place.bucket, `${folders.slice(0, at + 1).join("/")}/`));
    const path = place.bucket ? [this.#link(place.bucket, place.bucket), ...steps] : [];
    show("path", this.#link("All buckets", ""), ...path.flatMap((step) => [" / ", step]));
    show("entries", ...(rows.length > 0 ? rows : [html("li", "", "There is nothing here yet.")]));
  }

  async #buckets() {
    const buckets = /** @type {{bucket: string, zone: string}[]} */ (await ask("buckets"));
    return buckets.map(({ bucket, zone }) => html("li", "", this.#link(bucket, bucket), html("small", "", isolated(`zone ${zone}`))));
  }

  async #entries() {
    const { bucket, prefix } = this.#place;
    const page = /** @type {Page} */ (await ask("objects", this.#place));
    const folders = page.folders.map((folder) => html("li", "", this.#link(folder.slice(prefix.length), bucket, folder)));
    const objects = page.objects.map(({ key, size }) => {
      const link = button(key.slice(prefix.length) || "(this folder)", () => this.choose(`${bucket}/${key}`));
      link.dataset.to = `${bucket}/${key}`;
      return html("li", "", link, html("small", "", bytes(size)));
    });
    const last = [page.folders.at(-1) ?? "", page.objects.at(-1)?.key ?? ""].sort(inByteOrder)[1];
    return [...folders, ...objects, ...(page.more ? [html("li", "", this.#link("Next page", bucket, prefix, last))] : [])];
  }

  async #describe() {
    const name = this.#chosen;
    const [bucket, ...key] = name.split("/");
    const found = /** @type {Info | string} */ (name && (await ask("object", { bucket, key: key.join("/") }).catch(reason)));
    if (name !== this.#chosen) {
      return;
    }
    const groups = typeof found === "string" ? [] : found.parts.flatMap((part) => part.groups);
    this.lit = new Set(groups.map((group) => group.peer));
    const holders = new Set(groups.map(({ peer, state }) => (state === "whole" ? peer : `${peer} (${state})`)));
    const title = html("h2", "", isolated(name), button("Close", () => this.choose("")));
    show("object", title, ...(typeof found === "string" ? [html("p", "down", found)] : details(found, [...holders])));
    byId("object").hidden = !name;
    this.#onLit();
  }
}

/**
 * @param {Info} info
 * @param {string[]} holders
 */
function details(info, holders) {
  const [first] = info.parts;
  const layout = first && (first.need === 1 ? counted(first.groups.length, "replica") : `code, any ${first.need} fragments suffice`);
  const target = info.target ? `, target ${percent(info.target)}` : "";
  const rows = [
    ["Reliability", `${percent(info.reliability)}${target}${info.under_target ? ": under target" : ""}`],
    ["Kept as", layout ?? "only in this peer's outbox"],
    ["Holders", holders.join(", ")],
    ["Size", `${bytes(info.size)}, stored as ${bytes(info.stored_bytes)}`],
    ["Written", new Date(info.modified_ms).toLocaleString()],
    ...Object.entries(info.meta),
  ];
  const list = html("dl", "", ...rows.flatMap(([label, value]) => [html("dt", "", isolated(label)), html("dd", "", isolated(value))]));
  return [list, html("h3", "", "Why it is kept so"), ...(info.explanation ?? []).map((line) => html("p", "", line))];
}

/**
 * Keys sort by their UTF-8, which is not how JavaScript sorts text.
 * @param {string} a
 * @param {string} b
 */
function inByteOrder(a, b) {
  const [left, right] = [a, b].map((text) => new TextEncoder().encode(text));
  const at = left.findIndex((byte, index) => byte !== right[index]);
  return at < 0 ? left.length - right.length : left[at] - (right[at] ?? -1);
}
