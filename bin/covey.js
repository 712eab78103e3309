#!/usr/bin/env node
/** The `covey` command of an npm install. It runs cli.ts on the Deno that npm installed with it. */
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { constants, copyFileSync, existsSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

const WINDOWS = process.platform === "win32";

/**
 * The binary in npm's package for this platform, which is there even if no install script ran.
 * package.json lists `deno` as optional, or else `deno task` would download it in a checkout.
 */
function packagedDeno() {
  const libc = process.platform === "linux" ? "-glibc" : "";
  try {
    const fromDeno = createRequire(createRequire(import.meta.url).resolve("deno/package.json"));
    const manifest = fromDeno.resolve(
      `@deno/${process.platform}-${process.arch}${libc}/package.json`,
    );
    return [join(dirname(manifest), WINDOWS ? "deno.exe" : "deno")].find(existsSync);
  } catch {
    return undefined;
  }
}

/**
 * Kills `pid` if this process is killed, which a shell learns from the end of its input. Returns
 * the function that calls it off. On Windows, Node's children end with it anyway.
 */
function postWatchdog(pid) {
  const script = 'trap "" INT TERM HUP QUIT; read done || kill -KILL "$0"';
  const shell = spawn("/bin/sh", ["-c", script, `${pid}`], { stdio: ["pipe", "ignore", "ignore"] });
  shell.on("error", () => {});
  shell.stdin.on("error", () => {});
  return () => shell.stdin.end("\n");
}

/** Runs a program, passes signals on to it, and ends as it does. */
function relay(program, args) {
  const signals = WINDOWS ? ["SIGINT"] : ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];
  // Windows gives Ctrl-C to the child itself, and `kill` there would end it with no clean-up.
  for (const signal of signals) process.on(signal, () => WINDOWS || child.kill(signal));
  const child = spawn(program, args, { stdio: "inherit" });
  const callOff = WINDOWS || !child.pid ? undefined : postWatchdog(child.pid);
  child.on("error", ({ code }) => {
    console.error(
      `error: Covey needs Deno, and cannot start ${program} (${code}). ` +
        "Install Covey again without --omit=optional, or put deno on the PATH.",
    );
    process.exitCode = 1;
  });
  child.on("exit", (code, signal) => {
    callOff?.();
    process.exitCode = code ?? 1;
    if (!signal) return;
    process.removeAllListeners(signal);
    process.once("exit", () => process.kill(process.pid, signal));
  });
}

const own = (name) => fileURLToPath(new URL(`../${name}`, import.meta.url));

/** Deno adds a job's packages to its lock file, so it gets a copy, which cli.ts deletes. */
function lockFlags() {
  const copy = join(tmpdir(), `covey-${randomUUID()}.lock`);
  try {
    copyFileSync(own("deno.lock"), copy, constants.COPYFILE_EXCL);
  } catch {
    return [];
  }
  process.env.COVEY_LOCK_COPY = copy;
  return ["--lock", copy];
}

const deno = packagedDeno();
// Deno looks for no config below node_modules, and without this one runs no TypeScript there.
const flags = ["-A", "--config", own("deno.json"), ...lockFlags()];
const args = ["run", ...flags, own("cli.ts"), ...process.argv.slice(2)];

// From Node 22.15 on, Deno can take this process over.
if (deno && !WINDOWS && process.execve) process.execve(deno, [deno, ...args], process.env);
relay(deno ?? "deno", args);
