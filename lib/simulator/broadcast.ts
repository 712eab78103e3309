/** Decides, on the simulated clock, whose reply counts and when the wait ends. */
import { RefusedUpdate, RunError } from "../core/errors.ts";
import type { Attendance, Broadcast, Engine, Reply } from "../core/server.ts";
import type { GroupedUpdate, Groups, GroupSum } from "../core/sums.ts";
import type { Weights } from "../core/tensor.ts";
import type { WorkerSums } from "./dispatcher.ts";
import { HeldReplies } from "./held_replies.ts";

/** What a broadcast needs beyond the context. */
export interface BroadcastResources {
  /** A scratch file for updates that must wait. */
  spillPath: string;
  /** Gives back the memory of weights that nobody keeps. */
  recycle(weights: Weights): void;
  /** Sends the task, as `Engine.dispatch` does. It uses `sums` if the server needs no update. */
  dispatch(
    targets: readonly string[],
    onReply: (reply: Reply) => void | Promise<void>,
    sums?: WorkerSums,
  ): Promise<void>;
}

/** Whether a client answered with nothing at all, as one without data does. */
export function sitsOut({ update }: Reply): boolean {
  return !!update && !update.summed &&
    [update.weights, update.metrics, update.meta].every((it) => Object.keys(it).length === 0);
}

/**
 * The wait ends when all have replied, `waitAfterMin` after the `minReplies`-th reply, or at the
 * timeout. A task's duration is known only once it has run, and tasks run in the clients' order, not
 * in order of arrival. So a reply that may or may not be in time is held until all are known.
 */
export async function broadcast(
  ctx: Engine,
  task: Broadcast & { groups?: Groups },
  onUpdate: (update: GroupedUpdate) => void | Promise<void>,
  { spillPath, recycle, dispatch }: BroadcastResources,
): Promise<Attendance> {
  const { targets = ctx.clients, waitAfterMin = 0, ignoreErrors = false, groups } = task;
  const needed = Math.min(task.minReplies || Infinity, targets.length);
  const timeout = task.timeout || Infinity;
  const surelyInTime = needed === targets.length ? timeout : Math.min(timeout, waitAfterMin);
  const attendance: Attendance = { counted: 0, late: [], dropped: [], failed: [] };

  function enter(reply: Reply, as: keyof Attendance): void {
    if (as === "counted") attendance.counted++;
    else attendance[as].push(reply.site);
    ctx.record(reply, as);
    if (reply.update && task.streaming) recycle(reply.update.weights);
  }

  function skipOrFail(reply: Reply, error: Error): void {
    const remaining = targets.length - attendance.failed.length - 1;
    if (ignoreErrors === false || (ignoreErrors === null && remaining < needed)) throw error;
    ctx.log.warn(`Going on without ${reply.site}. ${error.message}`);
    enter(reply, "failed");
  }

  function accepted(reply: Reply): void {
    ctx.log.debug(`Counted the update from ${reply.site}.`);
    enter(reply, "counted");
  }

  function refused(reply: Reply, error: unknown): void {
    if (!(error instanceof RefusedUpdate)) throw error;
    skipOrFail(reply, new RunError(`Round ${ctx.round}: ${error.message}`));
  }

  /** It makes a promise only if `onUpdate` does, since that would slow down a large round. */
  function settle(reply: Reply, deadline: number): void | Promise<void> {
    if (reply.seconds === Infinity) return enter(reply, "dropped");
    if (reply.seconds > deadline) {
      if (reply.error) {
        ctx.log.warn(`${reply.site} failed after the wait had ended. ${reply.error.message}`);
      }
      return enter(reply, "late");
    }
    if (!reply.update) return skipOrFail(reply, reply.error!);
    let work;
    try {
      work = onUpdate(reply.update);
    } catch (error) {
      return refused(reply, error);
    }
    if (!work) return accepted(reply);
    return Promise.resolve(work).then(() => accepted(reply), (error) => refused(reply, error));
  }

  using held = new HeldReplies(spillPath, ({ weights }) => recycle(weights));
  const arrivals = new Float64Array(targets.length);
  /** The arrivals that count towards `minReplies`. */
  const replies = new Float64Array(targets.length);
  let count = 0;
  function receive(reply: Reply): void | Promise<void> {
    const seconds = arrivals[count] = reply.seconds;
    replies[count++] = sitsOut(reply) ? Infinity : seconds;
    const certain = seconds <= surelyInTime || seconds > timeout || seconds === Infinity;
    const work = certain ? settle(reply, timeout) : held.add(reply);
    const endsGroup = groups && (count % groups.size === 0 || count === targets.length);
    return endsGroup ? Promise.resolve(work).then(groups.endGroup) : work;
  }

  async function addSum(sum: GroupSum): Promise<void> {
    await groups!.addSum(sum);
    recycle(sum.means);
  }

  const { size = 1, rule } = groups ?? {};
  await dispatch(targets, receive, rule && { size, rule, seconds: surelyInTime, addSum });

  arrivals.sort();
  const deadline = Math.min(timeout, (replies.sort()[needed - 1] ?? 0) + waitAfterMin);
  for (const reply of held.take((reply) => reply.seconds <= deadline)) {
    await settle(reply, deadline);
  }

  // If a client has dropped out and there is no deadline, the round ends with the last reply that
  // does come.
  const end = Math.min(deadline, arrivals.at(-1) ?? 0);
  await ctx.sleep(end < Infinity ? end : arrivals.findLast(Number.isFinite) ?? 0);
  return attendance;
}
