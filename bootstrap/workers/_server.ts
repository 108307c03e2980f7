import { systemHost } from "../../channel/address/_permissions.ts";
import type { InetSocketAddress, SocketAddress } from "../../channel/address/address.ts";
import { ChannelOption } from "../../channel/config/option.ts";
import { type Core, coreOf } from "../../channel/core/_core.ts";
import { type ThreadSupport, threadSupport } from "../../channel/threads/_support.ts";
import type { OpenRequest, TransportSocket } from "../../channel/transport.ts";
import { describeType } from "../../internal/errors.ts";
import { Acceptor } from "../_acceptor.ts";
import type { Slots } from "../_slots.ts";
import type { PooledServer, WorkerPool } from "./_pool.ts";
import { WORKER_URL } from "./_thread.ts";

type Named = Iterable<readonly [{ name: string }, unknown]>;

const MODULE_FORM = '.childHandler(new URL("./pipeline.ts", import.meta.url))';
let serversMade = 0;

export function closureError(): TypeError {
  return new TypeError(
    "Cannot send a child handler to worker threads: closures do not cross threads. Make it the default export of a " +
      `module, and name that: ${MODULE_FORM}`,
  );
}

/** In a bundle all modules have one URL, so a worker that loaded the library would run the whole program again. */
function bundleError(): Error {
  return new Error("Cannot start worker threads from a bundle: leave Sluice out of it, or use an EventLoopGroup");
}

/** Whether a clone still has the classes of the original; cloning turns most instances into plain objects. */
function keepsClasses(original: unknown, clone: unknown, seen: Set<unknown> = new Set()): boolean {
  if (typeof original !== "object" || original === null || seen.has(original)) return true;
  if ((Object.getPrototypeOf(original) ?? Object.prototype) !== Object.getPrototypeOf(clone)) return false;
  if (ArrayBuffer.isView(original)) return true;
  seen.add(original);
  const partsOf = (it: object): unknown[] => it instanceof Map || it instanceof Set ? [...it] : Object.values(it);
  const copies = partsOf(clone as object);
  return partsOf(original).every((part, i) => keepsClasses(part, copies[i], seen));
}

export function checkCloneable(what: string, value: unknown): void {
  let cause;
  try {
    if (keepsClasses(value, structuredClone(value))) return;
  } catch (error) {
    cause = error;
  }
  throw new TypeError(
    `Cannot send the ${what} to worker threads: ${describeType(value)} cannot be cloned whole. Give plain data, or ` +
      `set it in the initializer of the module named by ${MODULE_FORM}`,
    { cause },
  );
}

function byName(entries: Named): [string, unknown][] {
  return [...entries].map(([{ name }, value]) => [name, value]);
}

/** Loads a server's handler on the workers. Returns an acceptor, unless the workers are to accept for themselves. */
export async function serveOnWorkers(
  pool: WorkerPool,
  core: Core,
  slots: Slots,
  handlerModule: string,
  options: Named,
  attrs: Named,
): Promise<Acceptor | undefined> {
  const { channel, transport } = core;
  const threads = threadSupport.get(transport);
  const id = ++serversMade;
  if (!threads) throw new TypeError(`Cannot use worker threads with ${transport.name}: use an EventLoopGroup`);
  if (WORKER_URL === import.meta.url) throw bundleError();
  const childOptions = byName(options);
  const childAttrs = byName(attrs);
  const spec = { id, transportModule: threads.module, handlerModule, childOptions, childAttrs, slots: slots.cells };
  const server: PooledServer = { channel, spec, slots };
  channel.closeFuture.addListener(() => pool.remove(server));
  await pool.add(server);

  if (threads.mode === "sharePort") {
    const bind = (address: SocketAddress, request: OpenRequest): Promise<TransportSocket> =>
      sharePort(pool, server, threads, address, request);
    core.opener.openWith({ ...transport, bind });
    return undefined;
  }
  return new Acceptor(slots, (child) => {
    const worker = pool.next(server);
    if (!worker || !slots.take(worker.index)) return false;
    const ticket = threads.detach(child);
    worker.ledger.add(ticket.fd);
    worker.tell({ type: "connection", id, ticket });
    return true;
  });
}

/** Has every worker listen on one port, and returns a socket that stands for all their listeners. */
async function sharePort(
  pool: WorkerPool,
  server: PooledServer,
  threads: ThreadSupport & { mode: "sharePort" },
  address: SocketAddress,
  request: OpenRequest,
): Promise<TransportSocket> {
  const { settings } = coreOf(server.channel);
  const { id } = server.spec;
  const { localAddress, port, release } = await threads.reserve(address, request);
  const options = new Map(request.options).set(ChannelOption.SO_REUSEPORT, true).set(ChannelOption.AUTO_READ, false)
    .set(ChannelOption.MAX_MESSAGES_PER_READ, settings.maxMessagesPerRead);
  const listen = { host: systemHost(address as InetSocketAddress), port, options: byName(options) };
  server.listen = listen;
  try {
    await Promise.all(pool.living.map((worker) => worker.ask({ type: "listen", id, listen })));
  } catch (error) {
    await release?.();
    throw error;
  }
  return {
    localAddress,
    remoteAddress: undefined,
    start() {},
    read() {},
    setOption: (option, value) => option === ChannelOption.SO_REUSEADDR || options.get(option) === value,
    setReading(isOn) {
      server.isAccepting = isOn;
      for (const worker of pool.living) worker.tell({ type: "accepting", id, isOn });
    },
    close: () => pool.remove(server).then(release),
  };
}
