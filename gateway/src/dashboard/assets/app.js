// Keeps the page current.

import { ask, byId, isolated, reason, show } from "./dom.js";
import { showFleet } from "./fleet.js";
import { Browser } from "./objects.js";
import { showSummary } from "./summary.js";
import { showUsage } from "./usage.js";

/** @import { Status } from "./summary.js" */

const PAUSE_MS = 2000;

/** @type {Status | undefined} */
let status;
const filter = /** @type {HTMLInputElement} */ (byId("filter"));
const browser = new Browser(drawFleet);

function drawFleet() {
  if (status) {
    showFleet(status, browser.lit, filter.value.trim().toLowerCase());
  }
}

async function updateStatus() {
  try {
    status = /** @type {Status} */ (await ask("status"));
    show("origin", `cluster ${status.cluster}, seen from `, isolated(status.name));
    showSummary(status, (name) => browser.choose(name));
    showUsage(status);
    drawFleet();
    document.body.classList.remove("lost");
  } catch (error) {
    show("origin", `The peer does not answer, so this may be out of date (${reason(error)})`);
    document.body.classList.add("lost");
  }
}

/** @param {() => Promise<void>} update */
async function repeat(update) {
  for (;;) {
    if (!document.hidden) {
      await update();
    }
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  }
}

filter.addEventListener("input", drawFleet);
// Apart, since a zone with no leader holds up a listing far longer than the status.
repeat(updateStatus);
repeat(() => browser.refresh());
