import type { AsyncLocalStorage } from "node:async_hooks";
import { newStore } from "../../../internal/async_scope.ts";
import type { Context } from "../_context.ts";

let errands: AsyncLocalStorage<Errand> | undefined;

/**
 * One call of a handler's `write`, `close` or `shutdownOutput` method, followed through whatever it awaits. While the
 * output ends, that is how its writes are told from new ones.
 */
export class Errand {
  #ctx: Context | undefined;

  constructor(ctx: Context) {
    this.#ctx = ctx;
  }

  /** The errand that started the running code, if there is one. */
  static get current(): Errand | undefined {
    return errands?.getStore();
  }

  /** The handler's context, until the errand has ended. */
  get ctx(): Context | undefined {
    return this.#ctx;
  }

  run<T>(call: () => T): T {
    errands ??= newStore();
    return errands.run(this, call);
  }

  /** A timer or a connection that the call made may keep its errand for long, but must not keep the channel. */
  end(): void {
    this.#ctx = undefined;
  }
}
