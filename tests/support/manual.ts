import { ROOT } from "./process.ts";

/** Imports the code block of a page that contains some text, so that what the manual shows is what is tested. */
export function importFromManual(page: string, text: string) {
  const manual = Deno.readTextFileSync(`${ROOT}docs/${page}`).replaceAll("\r\n", "\n");
  const blocks = manual.split("```").filter((block) => block.startsWith("ts\n"));
  const code = blocks.find((block) => block.includes(text))!.slice("ts\n".length);
  return import(`data:application/typescript,${encodeURIComponent(code)}`);
}
