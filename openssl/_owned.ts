import { check, lib, type Pointer } from "./_libssl.ts";

const BIO_SET_SSL = 109;
const BIO_CLOSE = 1n;

/**
 * An `SSL` object, which also keeps its `SSL_CTX` alive. All lasting native memory is held this way, and is freed by the
 * first of: `free()`, the collection of its owner, the end of the program, and the end of the thread.
 *
 * A worker can end with no chance to run JavaScript, and libc will call only a function of one pointer for it. So each
 * `SSL` hangs on a BIO that frees it, the thread's BIOs are chained, and that function is `BIO_free_all`.
 */
export class Owned {
  static #head: Owned | undefined;
  static readonly #collected = new FinalizationRegistry<Owned>((owned) => owned.free());
  /** Null once it is freed. */
  ssl: Pointer = null;
  readonly #link: Pointer;
  #previous: Owned | undefined;
  #next: Owned | undefined;

  private constructor(kind: Pointer) {
    this.#link = check(lib.BIO_new(kind));
  }

  static create(context: Pointer, owner: object): Owned {
    const head = Owned.#head ??= Owned.#startChain();
    const owned = new Owned(lib.BIO_f_ssl());
    owned.ssl = lib.SSL_new(context);
    if (!owned.ssl) lib.BIO_free(owned.#link);
    check(owned.ssl);
    // Freeing the BIO shuts its SSL down, which must neither read nor write.
    lib.SSL_set_quiet_shutdown(owned.ssl, 1);
    lib.BIO_ctrl(owned.#link, BIO_SET_SSL, BIO_CLOSE, owned.ssl);
    owned.#precede(head.#next);
    head.#precede(owned);
    Owned.#collected.register(owner, owned, owned);
    return owned;
  }

  /** A new `SSL_CTX`, which lasts as long as the result. */
  static createContext(owner: object): [context: Pointer, holder: Owned] {
    const context = check(lib.SSL_CTX_new(lib.TLS_method()));
    try {
      return [context, Owned.create(context, owner)];
    } finally {
      lib.SSL_CTX_free(context);
    }
  }

  static #startChain(): Owned {
    const head = new Owned(lib.BIO_s_null());
    // The last argument keeps the library loaded until then.
    lib.atThreadExit(lib.addressOfBioFreeAll, head.#link, lib.addressOfBioFreeAll);
    // `deno run --watch` starts the program again on the same thread.
    process.on("exit", () => {
      while (head.#next) head.#next.free();
    });
    return head;
  }

  free(): void {
    if (!this.ssl) return;
    this.ssl = null;
    this.#previous!.#precede(this.#next);
    this.#previous = undefined;
    this.#next = undefined;
    Owned.#collected.unregister(this);
    lib.BIO_free(this.#link);
    lib.ERR_clear_error();
  }

  #precede(next: Owned | undefined): void {
    lib.BIO_set_next(this.#link, next ? next.#link : null);
    this.#next = next;
    if (next) next.#previous = this;
  }
}
