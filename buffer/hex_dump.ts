import { ByteBuf } from "./byte_buf.ts";

/**
 * Formats the readable bytes in rows of 16, with offsets and the printable ASCII characters.
 *
 * @example
 * ```ts
 * import { hexDump, Unpooled } from "@sluice/net";
 *
 * console.log(hexDump(Unpooled.copiedBuffer("hi\n"))); // 00000000  68 69 0a  …  |hi.|
 * ```
 */
export function hexDump(content: ByteBuf | Uint8Array): string {
  const bytes = content instanceof ByteBuf ? content.unsafeView() : content;
  const rows: string[] = [];
  for (let at = 0; at < bytes.length; at += 16) {
    const row = [...bytes.subarray(at, at + 16)];
    const hex = row.map((byte) => byte.toString(16).padStart(2, "0")).join(" ");
    const text = row.map((byte) => byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : ".").join("");
    rows.push(`${at.toString(16).padStart(8, "0")}  ${hex.padEnd(47)}  |${text}|`);
  }
  return rows.join("\n");
}
