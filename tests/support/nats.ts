/** A real `nats-server` on loopback, and `covey worker` processes, for one test. */
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { scratch, spawnCovey } from "./covey.ts";
import { program, testNeeding } from "./needs.ts";

/** The system's server, which on Debian 12 is 2.9, and the current one that `.ci/run` builds. */
export const SERVERS = {
  "the system's server": "nats-server",
  "a current server": Deno.env.get("COVEY_TEST_CURRENT_NATS_SERVER") ?? "a current nats-server",
};

/** For tests that name no server. `COVEY_TEST_NATS_SERVER` chooses another. */
const DEFAULT_SERVER = Deno.env.get("COVEY_TEST_NATS_SERVER") ?? "nats-server";

/** For `testNeeding`. */
export const needsNats = program(DEFAULT_SERVER);

/** The first truthy result of `look`. The limit only keeps a failing test from hanging. */
export async function until(look, what = `${look}`) {
  for (const end = Date.now() + 60_000; Date.now() < end; await delay(20)) {
    const found = await look();
    if (found) return found;
  }
  throw new Error(`Waited in vain for ${what}`);
}

/** The URL of a loopback port on which nothing listens. */
export function closedUrl() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return `nats://127.0.0.1:${listener.addr.port}`;
}

/** A process whose `output` grows as it writes. `stop` gives its status once all is written. */
export function follow(child) {
  const read = async (stream) => {
    for await (const text of stream.pipeThrough(new TextDecoderStream())) it.output += text;
  };
  let running = true;
  child.status.then(() => running = false);
  const it = {
    pid: child.pid,
    output: "",
    ended: Promise.all([child.status, read(child.stdout), read(child.stderr)]).then(([s]) => s),
    says: (pattern) => until(() => pattern.exec(it.output), pattern),
    stop(signal = "SIGTERM") {
      if (running) child.kill(signal);
      return it.ended;
    },
  };
  return it;
}

/** One server, and the Covey processes that use it. */
export class Cluster {
  #processes = [];
  #server;
  #config;
  #ports = [-1, -1];
  storage = scratch();

  constructor(server = DEFAULT_SERVER) {
    this.program = server;
  }

  /** Starts the server, or starts it again on the same ports. `config` is in NATS's own format. */
  async start(config = this.#config) {
    this.#config = config;
    const file = join(scratch(), "nats.conf");
    Deno.writeTextFileSync(file, config.replaceAll("STORAGE", JSON.stringify(this.storage)));
    const [port, monitor] = this.#ports;
    const folder = scratch();
    const args = [
      "-c",
      file,
      "-a",
      "127.0.0.1",
      "-p",
      port,
      "-m",
      monitor,
      "--ports_file_dir",
      folder,
    ];
    const options = { args: args.map(String), stdin: "null", stdout: "piped", stderr: "piped" };
    this.#server = this.#keep(new Deno.Command(this.program, options).spawn());
    const ports = await until(() => {
      const [entry] = [...Deno.readDirSync(folder)];
      const text = entry && Deno.readTextFileSync(join(folder, entry.name));
      return text && JSON.parse(text);
    }, "nats-server");
    this.#ports = [ports.nats, ports.monitoring].map(([url]) => new URL(url).port);
    this.url = `nats://127.0.0.1:${this.#ports[0]}`;
  }

  killServer(signal = "SIGKILL") {
    return this.#server.stop(signal);
  }

  #keep(child) {
    this.#processes.unshift(follow(child));
    return this.#processes[0];
  }

  /** Starts `covey ARGS`, to be stopped when the test ends. */
  covey(args, options) {
    return this.#keep(spawnCovey(args, options));
  }

  /** A worker of one thread with a `cache` folder of its own. `args` may override both. */
  worker(args = [], options = {}) {
    const cache = scratch();
    const all = ["worker", "--nats", this.url, "-t", "1", "--cache", cache, ...args];
    return Object.assign(this.covey(all, options), { cache });
  }

  /** A page of the server's monitoring, such as `connz`. */
  async monitor(page) {
    return await (await fetch(`http://127.0.0.1:${this.#ports[1]}/${page}`)).json();
  }

  /** The streams, with their `name` and `state`. */
  async streams() {
    const { account_details = [] } = await this.monitor("jsz?streams=1");
    return account_details.flatMap((account) => account.stream_detail ?? []);
  }

  async close() {
    for (const process of this.#processes) await process.stop();
  }

  get outputs() {
    return this.#processes.map((process) => process.output).join("\n");
  }
}

/** The config of a server with JetStream. */
export const JETSTREAM = "jetstream { store_dir: STORAGE }\n";

/** A test whose body gets a running server. `config` may be a function that makes one. */
export function clusterTest(name, body, { config = JETSTREAM, need, server } = {}) {
  testNeeding((server ? program(server) : needsNats) ?? need, name, async () => {
    const cluster = new Cluster(server);
    try {
      await cluster.start(typeof config === "function" ? await config() : config);
      await body(cluster);
    } catch (error) {
      console.log(cluster.outputs);
      throw error;
    } finally {
      await cluster.close();
    }
  });
}
