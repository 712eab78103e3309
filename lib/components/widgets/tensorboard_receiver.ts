import type { ClientEngine, ClientEvent } from "../../core/client.ts";
import type { Engine, Metric, ServerEvent } from "../../core/server.ts";
import type { PlainData } from "../../core/task.ts";
import { statOf } from "../../formats/files.ts";
import { encodeEvent } from "../../formats/tensorboard.ts";
import { EventFiles, summaryIn } from "./event_files.ts";

interface Args {
  /** Within the site's run folder. */
  folder: string;
}

/** What has arrived and is not yet written. It lies in `ctx.state`, so checkpoints include it. */
interface Inbox {
  records: { site: string; bytes: Uint8Array }[];
  size: number;
  /**
   * Metrics are written at the round's end. By then it is known which of them also came as
   * analytics, with a step of their own.
   */
  metrics: Metric[];
  /** `site/tag` for scalars that come with steps of their own, and so are not shown by round. */
  streamed: Set<string>;
}

/** Images are written well before their round ends. */
const MAX_INBOX_BYTES = 1 << 22;

/** Writes every site's analytics, and its other metrics with the round as their step. */
class ServerFiles {
  readonly #files: EventFiles;
  /** False while a checkpoint may yet replace `ctx.state`. Nothing is written until then. */
  #current: boolean;

  constructor(private readonly ctx: Engine, private readonly folder: string) {
    this.#files = new EventFiles(ctx, folder);
    this.#current = !statOf(this.#files.root);
    ctx.onMetric((metric) => this.#inbox.metrics.push(metric));
    ctx.onNotice((site, notice) => this.#hear(site, notice));
  }

  get #inbox(): Inbox {
    const inboxes: Map<string, Inbox> = this.ctx.state.tensorBoard ??= new Map();
    const inbox = inboxes.get(this.folder) ??
      { records: [], size: 0, metrics: [], streamed: new Set() };
    inboxes.set(this.folder, inbox);
    return inbox;
  }

  #hear(site: string, notice: PlainData): void {
    const summary = summaryIn(notice, this.ctx);
    if (!summary) return;
    const inbox = this.#inbox;
    if (summary.type === "SCALAR") inbox.streamed.add(`${site}/${summary.tag}`);
    const bytes = encodeEvent(summary, this.ctx.now);
    inbox.records.push({ site, bytes });
    inbox.size += bytes.length;
    if (inbox.size > MAX_INBOX_BYTES) this.#write();
  }

  #write(): void {
    const inbox = this.#inbox;
    if (!this.#current || inbox.records.length === 0) return;
    for (const [site, records] of Map.groupBy(inbox.records.splice(0), ({ site }) => site)) {
      this.#files.append(site, records.map(({ bytes }) => bytes));
    }
    inbox.size = 0;
    this.ctx.announce("tensorboard", this.#files.root);
  }

  follow(event: ServerEvent): void {
    if (!this.#current && (event === "ROUND_STARTED" || event === "END_WORKFLOW")) {
      this.#current = true;
      this.#files.rewind();
    }
    if (!["ROUND_STARTED", "ROUND_DONE", "END_WORKFLOW", "END_RUN"].includes(event)) return;
    const { metrics, streamed, records } = this.#inbox;
    for (const { site, name: tag, value, round: step } of metrics.splice(0)) {
      if (streamed.has(`${site}/${tag}`)) continue;
      records.push({
        site,
        bytes: encodeEvent({ type: "SCALAR", tag, value, step }, this.ctx.now),
      });
    }
    this.#write();
  }
}

/** Writes a client's own analytics as they are sent. A client has no clock, so their time is 0. */
function writeOnClient(ctx: ClientEngine, folder: string): void {
  const files = new EventFiles(ctx, folder);
  files.rewind();
  const send = ctx.notify.bind(ctx);
  ctx.notify = (notice) => {
    const summary = summaryIn(notice, ctx);
    if (summary) files.append(ctx.site, [encodeEvent(summary, 0)]);
    send(notice);
  };
}

/** Keeps TensorBoard's event files: of every site on the server, and of its own on a client. */
export class TensorBoardReceiver {
  #server?: ServerFiles;

  constructor(private readonly args: Args) {}

  onEvent(event: ServerEvent | ClientEvent, ctx: Engine | ClientEngine): void {
    if ("notify" in ctx) {
      if (event === "ABOUT_TO_START_RUN") writeOnClient(ctx, this.args.folder);
    } else (this.#server ??= new ServerFiles(ctx, this.args.folder)).follow(event as ServerEvent);
  }
}
