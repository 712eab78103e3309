#!/usr/bin/env -S deno run -A
/** The `covey` command. */
import { protectLockFile } from "./lib/cli/lock_file.ts";
import { main } from "./lib/cli/main.ts";
// These are started by URL. Naming them lets `deno install` cache them, and `--reload` renew them.
import type {} from "./workers/client.ts";
import type {} from "./workers/runner.ts";

protectLockFile();
// A worker in a busy loop would keep the process alive, so it is ended here. `exit` is taken first,
// since a run replaces it while users' code is at work.
const { exit } = Deno;
exit(await main(Deno.args));
