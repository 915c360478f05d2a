// How much each bucket holds, which are public, and how the jobs that move data in and out are doing.

import { bar, byId, bytes, counted, html, isolated, show } from "./dom.js";

/** @import { Status } from "./summary.js" */

/**
 * @typedef {object} Usage
 * @property {number} objects
 * @property {number} bytes
 * @property {{bytes: number, when_full: string} | null} quota
 * @property {boolean} quota_suspended
 * @property {number} dropped_objects
 */

/**
 * @typedef {object} Job
 * @property {string} name
 * @property {string} description
 * @property {number} moved
 * @property {number} lag_ms
 * @property {number} missed
 * @property {boolean} failing
 * @property {string | null} last_error
 */

/** @param {Status} status */
export function showUsage(status) {
  const buckets = Object.entries(status.buckets);
  byId("buckets-panel").hidden = buckets.length === 0;
  show("buckets", ...buckets.map(([name, usage]) => bucket(name, usage)));
  const opened = Object.entries(status.public);
  byId("public-panel").hidden = opened.length === 0;
  show("public", ...opened.map(([name, openings]) => publicBucket(name, openings)));
  byId("jobs-panel").hidden = status.jobs.length === 0;
  show("jobs", ...status.jobs.map(job));
}

/**
 * @param {string} name
 * @param {Usage} usage
 */
function bucket(name, usage) {
  const { quota } = usage;
  const share = quota ? Math.min(1, usage.bytes / quota.bytes) : 0;
  const isRing = quota?.when_full === "drop-oldest";
  const notes = [
    `${counted(usage.objects, "object")}, ${bytes(usage.bytes)}${quota ? ` of ${bytes(quota.bytes)}` : ""}`,
    isRing && `a ring buffer, ${usage.dropped_objects} dropped`,
    usage.quota_suspended && "its quota is suspended",
  ];
  // A ring buffer is meant to be full.
  const tone = usage.quota_suspended || (share > 0.9 && !isRing) ? "suspect" : "up";
  const figures = html("small", "", notes.filter(Boolean).join("; "));
  return html("li", tone, html("b", "", name), figures, ...(quota ? [bar(share)] : []));
}

/**
 * @param {string} name
 * @param {string[]} openings
 */
function publicBucket(name, openings) {
  const lines = openings.map((what) => html("small", "", "anyone may ", isolated(what)));
  return html("li", "suspect", html("b", "", name), ...lines);
}

/** @param {Job} one */
function job(one) {
  const lag = Math.floor(one.lag_ms / 1000);
  const notes = [
    `${one.moved} copied`,
    lag > 0 ? `${counted(lag, "second")} behind` : "up to date",
    one.missed > 0 && `${one.missed} dropped before they were copied`,
  ];
  const error = one.last_error === null ? [] : [one.failing ? "failing: " : "last error: ", isolated(one.last_error)];
  return html(
    "li",
    one.failing ? "down" : one.missed > 0 ? "suspect" : "up",
    html("b", "", isolated(one.name)),
    html("small", "", isolated(one.description)),
    html("small", "", notes.filter(Boolean).join("; ")),
    html("small", one.failing ? "cause" : "", ...error),
  );
}
