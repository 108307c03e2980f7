import { SslError } from "../handler/tls/errors.ts";
import { type Notes, running } from "./_callbacks.ts";
import { check, empty, lib, type Pointer } from "./_libssl.ts";
import { Owned } from "./_owned.ts";

/**
 * What all the connections of a thread share. They read from one memory BIO and write to another, and each leaves both
 * empty before any other code runs, so an idle connection has no buffers.
 */
export class Shared {
  static #current: Shared | undefined;
  readonly input: Pointer;
  readonly output: Pointer;
  readonly #context: Pointer;
  readonly #holder: Owned;
  #hasSystemRoots = false;

  private constructor() {
    [this.#context, this.#holder] = Owned.createContext(this);
    this.input = check(lib.BIO_new(lib.BIO_s_mem()));
    this.output = check(lib.BIO_new(lib.BIO_s_mem()));
    lib.SSL_set_bio(this.#holder.ssl, this.input, this.output);
  }

  /** Once the program is exiting, this and every context are freed, and nothing may be made from them. */
  static get current(): Shared {
    const current = Shared.#current ??= new Shared();
    if (!current.#holder.ssl) throw new SslError("Cannot use OpenSSL: the program is exiting");
    return current;
  }

  /** The store of the system's roots, which take long to read. */
  get systemRoots(): Pointer {
    if (!this.#hasSystemRoots) check(lib.SSL_CTX_set_default_verify_paths(this.#context));
    this.#hasSystemRoots = true;
    return lib.SSL_CTX_get_cert_store(this.#context);
  }

  /** Comes before a connection's calls. If an exception has cut the last ones short, their bytes must reach no other. */
  begin(notes: Notes): void {
    if (running.notes) {
      empty(this.input);
      empty(this.output);
      lib.ERR_clear_error();
    }
    running.notes = notes;
  }

  end(): void {
    running.notes = undefined;
  }

  lendTo(ssl: Pointer): void {
    lib.BIO_up_ref(this.input);
    lib.BIO_up_ref(this.output);
    lib.SSL_set_bio(ssl, this.input, this.output);
  }
}
