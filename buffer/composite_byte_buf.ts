import { CompositeMemory } from "./_composite_memory.ts";
import { type BlockSource, MAX_CAPACITY, Memory } from "./_memory.ts";
import { ByteBuf, checkBytes, internals } from "./byte_buf.ts";

/**
 * Several buffers seen as one, without copying them. Releasing it releases them.
 *
 * @example
 * ```ts
 * import { Unpooled } from "@sluice/net";
 *
 * using message = Unpooled.compositeBuffer().addComponents(Unpooled.copiedBuffer("head "), Unpooled.copiedBuffer("body"));
 * console.log(message.toString()); // head body
 * ```
 */
export class CompositeByteBuf extends ByteBuf {
  /** Composite buffers come from an allocator. @internal */
  constructor(source?: BlockSource) {
    super(new CompositeMemory(source), 0, MAX_CAPACITY, 0);
  }

  /** The number of buffers that it is made of. */
  get numComponents(): number {
    return (this.memory as CompositeMemory).components;
  }

  /** Appends the readable bytes of each buffer at the writer index, which moves past them, and takes it over. */
  addComponents(...components: (ByteBuf | Uint8Array)[]): this {
    const whole = this.memory as CompositeMemory;
    whole.check("add to");
    for (const component of components) {
      const isBuf = component instanceof ByteBuf;
      const memory = isBuf ? internals.memory(component) : new Memory(checkBytes(component), component.length);
      const length = isBuf ? component.readableBytes : component.length;
      memory.check("add");
      if (memory === whole) throw new RangeError("Cannot add a composite buffer to itself");
      if (this.writerIndex + length > MAX_CAPACITY) {
        throw new RangeError(`Cannot add ${length} bytes: ${this.writerIndex} of at most ${MAX_CAPACITY} are used`);
      }
      whole.truncate(this.writerIndex);
      const start = isBuf ? internals.start(component) : 0;
      if (memory instanceof CompositeMemory) whole.appendComposite(memory, start, length);
      else whole.append(memory, start, length);
      internals.cover(this);
    }
    return this;
  }

  /** Releases the components that were read, and writes to none. @internal */
  protected override dropFront(length: number): void {
    (this.memory as CompositeMemory).dropFront(length);
  }
}
