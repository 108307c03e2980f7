import { readdirSync } from "node:fs";
import { posix } from "node:path";
import { assert, assertEquals } from "@std/assert";
import { Child, ROOT, script } from "../support/process.ts";

const MAY_IMPORT: Record<string, string[]> = {
  internal: [],
  buffer: [],
  channel: ["buffer"],
  resolver: ["channel"],
  bootstrap: ["channel", "resolver"],
  codec: ["buffer", "channel"],
  handler: ["buffer", "channel", "codec"],
};

const modules = Object.keys(MAY_IMPORT)
  .flatMap((folder) =>
    readdirSync(ROOT + folder, { recursive: true }).map((file) => `${folder}/${file}`.replaceAll("\\", "/"))
  )
  .filter((path) => path.endsWith(".ts"))
  .map((path) => {
    const code = Deno.readTextFileSync(ROOT + path).replace(/\/\*\*[^]*?\*\/|\/\/ .*/g, "");
    const imports = [...code.matchAll(/^(?:import|export) (type )?[^;]*?from "([^"]+)";/gm)].map((
      [, type, target],
    ) => ({
      isType: type !== undefined,
      target: target.startsWith(".") ? posix.join(posix.dirname(path), target) : target,
    }));
    return { path, code, imports };
  });

const transportOf = (path: string) => /^channel\/(deno|epoll|embedded)\//.exec(path)?.[1];

Deno.test("imports point one way, and nothing but a transport's own files imports it", () => {
  assert(modules.length > 50);
  const wrong = modules.flatMap(({ path, imports }) =>
    imports.filter(({ target, isType }) => {
      const [from] = path.split("/"), [to] = target.split("/");
      if (target.startsWith("node:")) return !isType;
      return ![from, "internal", ...MAY_IMPORT[from]].includes(to) ||
        ![undefined, transportOf(path)].includes(transportOf(target));
    }).map(({ target }) => `${path} -> ${target}`)
  );
  assertEquals(wrong, []);
});

Deno.test("value imports have no cycle", () => {
  const done = new Set<string>();
  const visit = (path: string, trail: string[]) => {
    assert(!trail.includes(path), [...trail, path].join(" -> "));
    if (done.has(path)) return;
    for (const { target, isType } of modules.find((it) => it.path === path)!.imports) {
      if (!isType) visit(target, [...trail, path]);
    }
    done.add(path);
  };
  for (const { path } of modules) visit(path, []);
});

Deno.test("only a transport opens sockets or calls libc", () => {
  assertEquals(
    modules.filter(({ path, code }) => !transportOf(path) && /Deno\.(listen|connect|dlopen)/.test(code)).map((
      { path },
    ) => path),
    [],
  );
});

Deno.test("importing the library needs no permission, and idle groups keep no process alive", async () => {
  const source = `new net.EventLoopGroup(); new net.WorkerEventLoopGroup(2); console.log("ok")`;
  assertEquals(await new Child(script(source)).finish(), { code: 0, text: "ok\n" });
});
