// Drives the AWS SDK for JavaScript by host name, and minio-js. The endpoint and a key are in the AWS_* variables.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import dns from "node:dns";
import { buffer } from "node:stream/consumers";
import { S3 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { Client } from "minio";

const port = Number(new URL(process.env.AWS_ENDPOINT_URL ?? "").port);
const MIB = 1 << 20;

/** Stands in for the wildcard record of a real name. Not every system resolves those under localhost. */
function resolveEveryNameToLoopback() {
  /** @type {Set<string>} */
  const asked = new Set();
  const lookup = dns.lookup;
  Object.assign(dns, {
    lookup: (/** @type {string} */ name, /** @type {unknown[]} */ ...rest) => {
      asked.add(name);
      return Reflect.apply(lookup, dns, ["127.0.0.1", ...rest]);
    },
  });
  return asked;
}

async function awsSdk() {
  const asked = resolveEveryNameToLoopback();
  // The SDK starts with no region of its own. Any will do.
  const s3 = new S3({ endpoint: `http://localhost:${port}`, region: "any" });
  const at = { Bucket: "from-the-sdk", Key: "a b/é+" };
  const large = randomBytes(11 * MIB);
  await s3.createBucket({ Bucket: at.Bucket });
  const done = await new Upload({ client: s3, params: { ...at, Body: large } }).done();
  assert.equal(new URL(done.Location ?? "").host, `from-the-sdk.localhost:${port}`);
  assert.ok(large.equals((await (await s3.getObject(at)).Body?.transformToByteArray()) ?? Buffer.of()));
  await s3.copyObject({ ...at, Key: "copy", CopySource: encodeURIComponent(`${at.Bucket}/${at.Key}`) });
  const listed = await s3.listObjectsV2({ Bucket: at.Bucket });
  assert.deepEqual(listed.Contents?.map((entry) => entry.Key), [at.Key, "copy"]);
  await s3.deleteObjects({ Bucket: at.Bucket, Delete: { Objects: [{ Key: at.Key }] } });
  await assert.rejects(s3.getObject(at), { name: "NoSuchKey", Key: at.Key, RequestId: /\w{16}/, message: /é/ });
  assert.ok(asked.has("from-the-sdk.localhost"));
}

async function minio() {
  const { AWS_ACCESS_KEY_ID: accessKey, AWS_SECRET_ACCESS_KEY: secretKey } = process.env;
  const store = new Client({ endPoint: "127.0.0.1", port, useSSL: false, accessKey, secretKey });
  await store.makeBucket("from-minio");
  // It goes up in parts only past 64 MiB.
  const large = Buffer.alloc(65 * MIB, randomBytes(40_009));
  await store.putObject("from-minio", "large", large);
  const end = await buffer(await store.getPartialObject("from-minio", "large", 63 * MIB));
  assert.ok(end.equals(large.subarray(63 * MIB)));

  await assert.rejects(store.putObject("from-minio", "refused", large.subarray(0, MIB), MIB, { "x-amz-storage-class": "GLACIER" }));
  assert.equal((await store.statObject("from-minio", "large")).size, large.length);

  await store.setBucketVersioning("from-minio", { Status: "Enabled" });
  const { versionId } = await store.putObject("from-minio", "small", "first");
  const versions = await store.listObjects("from-minio", "small", true, { IncludeVersion: true }).toArray();
  assert.deepEqual(versions.map((version) => version.versionId), [versionId]);
}

await awsSdk();
await minio();
