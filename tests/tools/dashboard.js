// Drives the dashboard in headless Chromium: node dashboard.js URL BUCKET KEY [SCREENSHOTS]
//
// It prints "kill NAME" for one holder of the object, and expects the caller to do that.

import assert from "node:assert/strict";
import { launch } from "./chromium.js";

/** @import { Page } from "playwright-core" */
/** @import { Status } from "../../gateway/src/dashboard/assets/summary.js" */

const [url, bucket, key, screenshots] = process.argv.slice(2);
const { origin, searchParams } = new URL(url);
const PHONE = { width: 375, height: 740 };
const DESK = { width: 1360, height: 860 };

/**
 * @param {Page} page
 * @param {string} name
 */
async function checkLayouts(page, name) {
  for (const [device, size] of Object.entries({ phone: PHONE, desk: DESK })) {
    await page.setViewportSize(size);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), size.width, "it scrolls sideways");
    if (screenshots) {
      await page.screenshot({ path: `${screenshots}/${name}-${device}.png`, fullPage: true });
    }
  }
}

/** @param {Page} page */
async function needsItsToken(page) {
  assert.equal((await page.goto(`${origin}/?token=wrong`))?.status(), 401);
  await page.getByLabel("Token").fill(searchParams.get("token") ?? "");
  await page.getByRole("button").click();
  await page.getByText("All at target").waitFor();
}

/** @param {Page} page */
async function lightsUpHoldersAndKeepsTextAsText(page) {
  await page.locator("#entries").getByRole("button", { name: bucket }).click();
  for (const step of key.split(/(?<=\/)/)) {
    await page.locator("#entries").getByRole("button", { name: step, exact: true }).click();
  }
  await page.locator("#object h2", { hasText: key }).waitFor();
  assert.match(await page.locator("#object").innerText(), /<img src=x onerror=alert\(2\)>/);
  assert.equal(await page.locator("body script, body img").count(), 0);
  assert.equal(await page.locator(".tile.lit").count(), 3);
  assert.equal(await page.locator("figure", { hasText: "By location" }).locator(".halo").count(), 3);
}

/** @param {Page} page */
async function showsBucketsAndJobs(page) {
  await page.locator("#buckets li", { hasText: bucket }).getByText("1 object").waitFor();
  await page.locator("#jobs .down", { hasText: "<img src=x onerror=alert(3)>" }).waitFor();
}

/** @param {Page} page */
async function showsAPeerGoingDown(page) {
  const holders = await page.locator(".tile.lit b").allInnerTexts();
  const serving = await page.locator("#origin bdi").innerText();
  const victim = holders.find((name) => name !== serving);
  console.log(`kill ${victim}`);
  await page.locator(".card.down", { hasText: "1 peer down" }).getByText(`${victim}`).waitFor();
  await page.locator(".card", { hasText: "1 object to mend" }).getByRole("button", { name: key }).waitFor();
  await page.locator("#object", { hasText: `${victim} (down)` }).waitFor();
  await checkLayouts(page, "down");
}

/**
 * The real answer, with its peers multiplied.
 * @param {Page} page
 */
async function staysReadableAt200Peers(page) {
  const status = /** @type {Status} */ (await (await page.request.get(url.replace("?", "api/status?"))).json());
  status.zones = ["barn", "field", "office", "yard"].map((name) => ({ ...status.zones[0], name }));
  status.peers = Array.from({ length: 200 }, (_, at) => ({
    ...status.peers[0],
    name: `camera-${at}`,
    zone: status.zones[at % 4].name,
    state: at % 37 === 36 ? "down" : "up",
    manager: at < 20,
    leader: at < 4,
    location: [52 + (at % 2) + 0.2 * Math.sin(at), (at % 4) + 0.3 * Math.cos(7 * at)],
    coordinate: [9 * Math.sin(3 * at), 5 * Math.cos(5 * at)],
  }));
  await page.route("**/api/status*", (route) => route.fulfill({ json: status }));
  await page.getByText("195 of 200 up").waitFor();
  await checkLayouts(page, "large");
  await page.getByLabel("Filter the peers").fill("down");
  assert.equal(await page.locator(".tile").count(), 5);
}

const browser = await launch();
try {
  const page = await browser.newPage({ viewport: DESK });
  page.setDefaultTimeout(90_000);
  /** @type {string[]} */
  const trouble = [];
  page.on("dialog", (dialog) => trouble.push(`a script ran: ${dialog.message()}`));
  page.on("pageerror", (error) => trouble.push(error.message));
  page.on("request", (request) => request.url().startsWith(origin) || trouble.push(`it loaded ${request.url()}`));
  await needsItsToken(page);
  await showsBucketsAndJobs(page);
  await lightsUpHoldersAndKeepsTextAsText(page);
  await showsAPeerGoingDown(page);
  await staysReadableAt200Peers(page);
  assert.deepEqual(trouble, []);
} finally {
  await browser.close();
}
