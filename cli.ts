#!/usr/bin/env -S deno run -A
/** The `covey` command. */
import "./lib/cli/early_start.ts";
import { main } from "./lib/cli/main.ts";
// These are started by URL. Naming them lets `deno install` cache them, and `--reload` renew them.
import type {} from "./workers/client.ts";
import type {} from "./workers/runner.ts";

// A worker in a busy loop would keep the process alive, so it is ended here. `exit` is taken first,
// since a run replaces it while users' code is at work.
const { exit } = Deno;
exit(await main(Deno.args));
