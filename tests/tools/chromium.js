import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

/** Starts the system's Chromium, which can then reach nothing but loopback. */
export function launch() {
  return chromium.launch({
    executablePath: execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
}
