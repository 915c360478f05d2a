// Has a page of another origin use a gateway in headless Chromium: node s3_browser.js DASHBOARD_URL
//
// The gateway and a key are in the AWS_* variables.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { PutObjectCommand, S3 } from "@aws-sdk/client-s3";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";
import { launch } from "./chromium.js";

/** @import { AddressInfo } from "node:net" */
/** @import { Page } from "playwright-core" */

const dashboard = new URL(process.argv[2]);
const Bucket = "photos";
const bucketUrl = `${process.env.AWS_ENDPOINT_URL}/${Bucket}`;
const s3 = new S3({ region: "any" });

/** @param {string} Key */
async function stored(Key) {
  return (await s3.getObject({ Bucket, Key })).Body?.transformToString();
}

/**
 * @param {Page} page
 * @param {string} origin
 */
async function putsOnlyOnceItsOriginIsAllowed(page, origin) {
  const url = await getSignedUrl(s3, new PutObjectCommand({ Bucket, Key: "by put", ACL: "public-read" }));
  const put = () =>
    page.evaluate(async (url) => (await fetch(url, { method: "PUT", body: "0123456789" })).headers.get("etag"), url);
  await assert.rejects(put(), /Failed to fetch/);
  const rule = { AllowedOrigins: [origin], AllowedMethods: ["GET", "PUT"], AllowedHeaders: ["*"] };
  const CORSRules = [{ ...rule, ExposeHeaders: ["ETag", "Content-Range"] }];
  await s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules } });
  assert.equal(await put(), (await s3.headObject({ Bucket, Key: "by put" })).ETag);
  assert.equal(await stored("by put"), "0123456789");
}

/** @param {Page} page */
async function readsAPublicObjectByRange(page) {
  const read = async (/** @type {string} */ url) => {
    const answer = await fetch(url, { headers: { Range: "bytes=2-4" } });
    return [answer.status, answer.headers.get("content-range"), await answer.text()];
  };
  assert.deepEqual(await page.evaluate(read, `${bucketUrl}/by put`), [206, "bytes 2-4/10", "234"]);
}

/**
 * @param {Page} page
 * @param {string} origin
 */
async function postsAForm(page, origin) {
  const Fields = { success_action_redirect: `${origin}/done` };
  const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "in/${filename}", Fields });
  const hidden = Object.entries(fields).map(([name, value]) => `<input type=hidden name="${name}" value="${value}">`);
  await page.setContent(`<form method=post enctype=multipart/form-data action="${url}">
    ${hidden.join("")}<input type=file name=file><button>Send</button></form>`);
  const text = "by form ".repeat(400_000);
  await page.locator("[type=file]").setInputFiles({ name: "é 1.txt", mimeType: "text/plain", buffer: Buffer.from(text) });
  await page.getByRole("button", { name: "Send" }).click();
  await page.waitForURL(`${origin}/done?*`);
  assert.ok((await stored("in/é 1.txt")) === text);
  assert.equal((await page.request.get(`${bucketUrl}/in/é 1.txt`)).status(), 403);
}

/** @param {Page} page */
async function aServedObjectRunsInNoOriginAndCannotReadTheDashboard(page) {
  await page.goto(dashboard.href);
  await page.locator("#public li", { hasText: Bucket }).getByText("ACL is public-read").waitFor();
  const Body = '<html xmlns="http://www.w3.org/1999/xhtml"><body><script>window.ranIn = origin</script></body></html>';
  for (const ContentType of ["text/html", "image/svg+xml", "video/mp4, text/html"]) {
    await s3.putObject({ Bucket, Key: "page", Body, ContentType, ACL: "public-read" });
    await page.evaluate((url) => location.assign(url), `${bucketUrl}/page?type=${ContentType}`);
    await page.waitForFunction((type) => decodeURI(location.search).endsWith(type) && "ranIn" in window, ContentType);
    assert.deepEqual(await page.evaluate("[ranIn, document.referrer.includes('token')]"), ["null", false]);
    await assert.rejects(page.evaluate((url) => fetch(`${url}/healthz`), dashboard.origin), /Failed to fetch/);
  }
}

const site = createServer((_, response) => response.setHeader("content-type", "text/html; charset=utf-8").end("<p>An app"));
await once(site.listen(0, "127.0.0.1"), "listening");
const origin = `http://127.0.0.1:${/** @type {AddressInfo} */ (site.address()).port}`;
const browser = await launch();
try {
  await s3.createBucket({ Bucket });
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  await page.goto(origin);
  await putsOnlyOnceItsOriginIsAllowed(page, origin);
  await readsAPublicObjectByRange(page);
  await postsAForm(page, origin);
  await aServedObjectRunsInNoOriginAndCannotReadTheDashboard(page);
} finally {
  await browser.close();
  site.close();
}
