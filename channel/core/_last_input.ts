import { Deadline } from "../../internal/deadline.ts";
import type { Core } from "./_core.ts";

const SILENCE_MILLIS = 50;
/** A peer that keeps trickling is given up after this many of those. */
const MOST_LOOKS = 100;

/**
 * Reads on after a failed write. A peer that refuses an upload sends its reason and closes, and the reset fails our write
 * while the kernel still has that reason. A broken socket soon reports its end. One that is not broken, as when the peer
 * has shut only its reading, merely goes silent.
 */
export class LastInput {
  readonly #core: Core;
  #deadline: Deadline | undefined;

  constructor(core: Core) {
    this.#core = core;
    core.input.update();
    core.pipeline.flow?.queueResume();
    this.#awaitSilence(MOST_LOOKS);
  }

  stop(): void {
    this.#deadline?.cancel();
  }

  #awaitSilence(looksLeft: number): void {
    const core = this.#core;
    const before = core.input.lateBytes;
    const look = (): void => {
      if (core.phase === "failing") core.readable();
      if (core.phase !== "failing") return;
      if (core.input.lateBytes > before && looksLeft > 0) this.#awaitSilence(looksLeft - 1);
      else core.closeForcibly(core.cause);
    };
    if (core.phase !== "failing") return;
    // On a busy thread, time alone is no sign of silence: the socket may not have had its turn.
    this.#deadline = Deadline.after(core.loop, SILENCE_MILLIS, () => core.loop.afterRound(look));
  }
}
