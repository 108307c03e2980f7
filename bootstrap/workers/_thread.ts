// The main module of each worker thread. Imported anywhere else, it only gives its URL.
import { InetSocketAddress } from "../../channel/address/address.ts";
import { AttributeKey } from "../../channel/attribute.ts";
import type { Channel } from "../../channel/channel.ts";
import { ChannelOption } from "../../channel/config/option.ts";
import { coreOf, type Overseer } from "../../channel/core/_core.ts";
import { log, type LogLevel, runLogged, setLogger } from "../../channel/logger.ts";
import { Loop } from "../../channel/loop/_loop.ts";
import { Ledger } from "../../channel/threads/_ledger.ts";
import type { ThreadSupport } from "../../channel/threads/_support.ts";
import { codeOf, messageOf } from "../../internal/errors.ts";
import { adoptGroupSecret } from "../../internal/group_secret.ts";
import { Acceptor, type ChildSetup, type HandlerModule, loadHandlerModule, startChild } from "../_acceptor.ts";
import { Slots } from "../_slots.ts";
import { type Command, type ListenSpec, type Report, type ServerSpec, WORKER_NAME } from "./_protocol.ts";

export const WORKER_URL: string = import.meta.url;

interface WorkerScope extends EventTarget {
  name?: string;
  postMessage(report: Report): void;
  close(): void;
}

interface Server {
  readonly threads: ThreadSupport;
  readonly setup: ChildSetup;
  readonly slots: Slots;
  readonly overseer: Overseer;
  listener?: Channel;
}

/** A value as it can cross to the group's thread. */
function portable(value: unknown): unknown {
  try {
    return structuredClone(value);
  } catch {
    return Deno.inspect(value);
  }
}

class WorkerThread {
  readonly #scope: WorkerScope;
  readonly #post: (report: Report) => void;
  readonly #loop = new Loop();
  readonly #servers = new Map<number, Server>();
  readonly #modules = new Set<HandlerModule>();
  #index = 0;
  #connections: Int32Array = new Int32Array(1);
  #commands: Promise<void> = Promise.resolve();

  constructor(scope: WorkerScope) {
    this.#scope = scope;
    this.#post = scope.postMessage.bind(scope);
  }

  run(): void {
    const scope = this.#scope;
    const close = scope.close.bind(scope);
    const forward = (level: LogLevel) => (message: string, ...details: unknown[]): void =>
      this.#post({ type: "log", level, message, details: details.map(portable) });
    setLogger({ debug: forward("debug"), info: forward("info"), warn: forward("warn"), error: forward("error") });
    // A worker that ends itself raises no event in its parent, so it says so first. `Deno.exit` fires "unload".
    const sayExit = (): void => {
      this.#loop.abortAll();
      this.#post({ type: "exit" });
    };
    scope.addEventListener("unload", sayExit);
    scope.close = () => {
      sayExit();
      close();
    };
    scope.addEventListener("message", (event) => {
      const { command, request } = (event as MessageEvent<{ command: Command; request?: number }>).data;
      if (command.type === "exit") return scope.close();
      this.#commands = this.#commands.then(() => this.#answer(command, request));
    });
    this.#loop.onEmpty = () => this.#reportIfIdle();
  }

  async #answer(command: Command, request: number | undefined): Promise<void> {
    try {
      const result = await this.#obey(command);
      if (request !== undefined) this.#post({ type: "reply", request, result });
    } catch (error) {
      if (request === undefined) return log("error", `A worker failed to handle "${command.type}"`, error);
      const cause = portable((error as Error).cause ?? error);
      this.#post({ type: "reply", request, failure: { message: messageOf(error), code: codeOf(error), cause } });
    }
  }

  #obey(command: Command): unknown {
    const server = "id" in command ? this.#servers.get(command.id) : undefined;
    switch (command.type) {
      case "start":
        this.#index = command.index;
        this.#connections = command.shared.connections;
        this.#loop.counters = command.shared.counters;
        Ledger.adopt(command.shared.ledger);
        adoptGroupSecret(command.secret);
        return;
      case "serve":
        return this.#serve(command.spec);
      case "listen":
        return server && this.#listen(server, command.listen);
      case "accepting":
        server?.listener?.config.setOption(ChannelOption.AUTO_READ, command.isOn);
        return;
      case "connection":
        return server?.threads.mode === "handOver" && this.#start(server, server.threads.attach(command.ticket));
      case "unserve":
        this.#servers.delete(command.id);
        return Promise.resolve(server?.listener?.close()).then(() => this.#reportIfIdle());
      case "message":
        for (const { onMessage } of this.#modules) if (onMessage) runLogged("onMessage", onMessage, command.message);
        if ([...this.#modules].some((module) => module.onMessage)) return;
        return log("warn", "Cannot deliver a broadcast: the child handler's module exports no onMessage function");
      case "shutDown":
        return this.#loop.shutdownGracefully({ timeout: command.timeout });
    }
  }

  /** Returns the module that can close this thread's raw descriptors, if it may have any. */
  async #serve(spec: ServerSpec): Promise<string | undefined> {
    const { threads } = await import(spec.transportModule);
    const module = await loadHandlerModule(spec.handlerModule);
    const slots = new Slots(spec.slots);
    this.#modules.add(module);
    this.#servers.set(spec.id, {
      threads,
      slots,
      setup: {
        handler: module.default,
        options: spec.childOptions.map(([name, value]) => [ChannelOption.valueOf(name), value]),
        attrs: spec.childAttrs.map(([name, value]) => [AttributeKey.valueOf(name), value]),
      },
      overseer: { freed: () => slots.free(this.#index) },
    });
    return Ledger.closer?.module;
  }

  async #listen(server: Server, { host, port, options }: ListenSpec): Promise<void> {
    if (server.threads.mode !== "sharePort") return;
    const listener = server.threads.newListener();
    server.listener = listener;
    listener.config.setOptions(options.map(([name, value]) => [ChannelOption.valueOf(name), value]));
    const serve = (child: Channel): boolean => server.slots.take(this.#index) && this.#start(server, child);
    listener.pipeline.addLast(new Acceptor(server.slots, serve));
    await this.#loop.register(listener);
    await listener.bind(new InetSocketAddress(host, port));
  }

  #start(server: Server, child: Channel): true {
    Atomics.add(this.#connections, 0, 1);
    child.closeFuture.addListener(this.#childClosed);
    coreOf(child).overseer = server.overseer;
    startChild(child, () => this.#loop, server.setup);
    return true;
  }

  readonly #childClosed = (): void => {
    Atomics.sub(this.#connections, 0, 1);
  };

  #reportIfIdle(): void {
    if (this.#servers.size === 0 && this.#loop.isEmpty) this.#post({ type: "idle" });
  }
}

const scope = globalThis as unknown as WorkerScope;
const STARTED = Symbol.for(WORKER_NAME);
// The mark keeps a second copy of the library, imported by the user's module, from taking the thread's commands too.
if (scope.name === WORKER_NAME && !(STARTED in scope)) {
  Reflect.set(scope, STARTED, true);
  new WorkerThread(scope).run();
}
