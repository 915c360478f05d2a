// The four answers at the top: is it safe, what is down, how full, what is being repaired.

import { bar, button, bytes, counted, html, isolated, show } from "./dom.js";

/** @import { Peer } from "./fleet.js" */
/** @import { Job, Usage } from "./usage.js" */

/**
 * @typedef {object} Status
 * @property {string} cluster
 * @property {string} name
 * @property {boolean} stale
 * @property {number} objects
 * @property {number} object_bytes
 * @property {number} under_target
 * @property {number} unreadable
 * @property {string[]} unreadable_objects
 * @property {string[]} repairing_objects
 * @property {number} moved_bytes
 * @property {Record<string, string[]>} public
 * @property {number} outbox
 * @property {number} outbox_dropped
 * @property {Record<string, Usage>} buckets
 * @property {Job[]} jobs
 * @property {number} unlisted_groups
 * @property {string[]} advice
 * @property {{name: string, reachable: boolean, catalog_availability: number}[]} zones
 * @property {Peer[]} peers
 */

/**
 * @param {Status} status
 * @param {(name: string) => void} choose Is given an object's BUCKET/KEY.
 */
export function showSummary(status, choose) {
  /** @param {string[]} names */
  const links = (names) =>
    html("ul", "", ...names.map((name) => html("li", "", button(name, () => choose(name)))));
  show(
    "summary",
    safety(status, links(status.unreadable_objects)),
    peers(status.peers),
    space(status.peers),
    repair(status, links(status.repairing_objects)),
  );
}

/**
 * @param {string} question
 * @param {string[]} verdict A tone and an answer.
 * @param {Node[]} details
 */
function card(question, [tone, answer], ...details) {
  return html("div", `card ${tone}`, html("small", "", question), html("strong", "", answer), ...details);
}

/**
 * @param {Status} status
 * @param {Node} unreadable
 */
function safety(status, unreadable) {
  let verdict = ["up", "All at target"];
  if (status.unreadable > 0) {
    verdict = ["down", `${status.unreadable} unreadable`];
  } else if (status.stale) {
    verdict = ["suspect", "Cannot tell now"];
  } else if (status.under_target > 0) {
    verdict = ["suspect", `${status.under_target} under target`];
  } else if (status.unlisted_groups > 0) {
    verdict = ["suspect", `${counted(status.unlisted_groups, "group")} unlisted`];
  }
  const silent = status.zones.filter((zone) => !zone.reachable).map((zone) => zone.name);
  const notes = [
    `${counted(status.objects, "object")}, ${bytes(status.object_bytes)}`,
    silent.length > 0 && `no leader in ${silent.join(", ")}`,
    status.outbox > 0 && `${status.outbox} more only in this peer's outbox`,
    status.outbox_dropped > 0 && `${status.outbox_dropped} dropped from a full outbox`,
  ];
  const figures = html("small", "", notes.filter(Boolean).join("; "));
  const advice = status.advice.map((sentence) => html("small", "advice", sentence));
  return card("Is my data safe?", verdict, figures, ...advice, unreadable);
}

/** @param {Peer[]} all */
function peers(all) {
  const down = all.filter((peer) => peer.state === "down");
  const suspect = all.filter((peer) => peer.state === "suspect");
  const faulty = all.filter((peer) => peer.fault !== null && peer.state !== "down");
  let verdict = ["up", "Nothing"];
  if (down.length > 0) {
    verdict = ["down", `${counted(down.length, "peer")} down`];
  } else if (faulty.length > 0) {
    verdict = ["down", counted(faulty.length, "disk")];
  } else if (suspect.length > 0) {
    verdict = ["suspect", `${counted(suspect.length, "peer")} suspect`];
  }
  const away = [...down, ...suspect].map((peer) => html("li", "", isolated(peer.name)));
  const up = html("small", "", `${all.length - away.length} of ${all.length} up`);
  const disks = faulty.map((peer) => html("li", "", isolated(peer.name), `: disk ${peer.fault}`));
  return card("What is down?", verdict, up, html("ul", "", ...away, ...disks));
}

/** @param {Peer[]} all */
function space(all) {
  const used = all.reduce((sum, peer) => sum + peer.used_bytes, 0);
  const capacity = all.reduce((sum, peer) => sum + peer.capacity_bytes, 0);
  const share = used / Math.max(1, capacity);
  const crowded = all.filter((peer) => peer.used_bytes > 0.9 * peer.capacity_bytes).length;
  const tone = share > 0.9 ? "down" : share > 0.75 || crowded > 0 ? "suspect" : "up";
  const warning = crowded > 0 ? `; ${counted(crowded, "peer")} nearly full` : "";
  const figures = html("small", "", `${bytes(used)} of ${bytes(capacity)}${warning}`);
  return card("How full am I?", [tone, `${Math.round(100 * share)}% full`], bar(share), figures);
}

/**
 * @param {Status} status
 * @param {Node} waiting
 */
function repair(status, waiting) {
  const count = status.under_target - status.unreadable;
  const idle = status.stale ? ["suspect", "Cannot tell now"] : ["up", "Nothing"];
  const verdict = count > 0 ? ["suspect", `${counted(count, "object")} to mend`] : idle;
  const moved = html("small", "", `${bytes(status.moved_bytes)} repaired or moved so far`);
  return card("What is being repaired?", verdict, moved, waiting);
}
