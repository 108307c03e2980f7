import { readdirSync } from "node:fs";
import { posix } from "node:path";
import { assert, assertEquals } from "@std/assert";
import { ByteBuf } from "@sluice/net";
import { Child, ROOT, script } from "../support/process.ts";

const MAY_IMPORT: Record<string, string[]> = {
  internal: [],
  buffer: [],
  channel: ["buffer"],
  resolver: ["channel"],
  bootstrap: ["channel", "resolver"],
  codec: ["buffer", "channel"],
  handler: ["buffer", "channel", "codec"],
  openssl: ["buffer", "channel", "handler"],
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

Deno.test("codecs and handlers use nothing private of channels and buffers, and cast to none of their types", () => {
  const namesIn = (list: string) => list.split(",").map((name) => name.replace(/\btype\b/, "").trim()).filter(Boolean);
  const entry = Deno.readTextFileSync(`${ROOT}mod.ts`);
  const exported = [...entry.matchAll(/^export (?:type )?\{([^}]*)\}/gm)].flatMap(([, list]) => namesIn(list));
  const channelTypes = modules.filter(({ path }) => path.startsWith("channel/")).flatMap(({ code }) =>
    [...code.matchAll(/^export (?:abstract )?(?:class|interface|type) (\w+)/gm)].map(([, name]) => name)
  );
  const users = modules.filter(({ path }) => /^(codec|handler|openssl)\//.test(path));
  assert(users.length > 20 && channelTypes.includes("Core") && exported.includes("Channel"));
  const wrong = users.flatMap(({ path, code }) => [
    ...[...code.matchAll(/^(?:import|export) (?:type )?([^;]*?) from "(?:\.\.\/)+(?:channel|buffer)\/[^"]+";/gm)]
      .flatMap(([, list]) => namesIn(list.replace(/[{}]/g, "")))
      .filter((name) => !exported.includes(name))
      .map((name) => `${path} imports ${name}`),
    ...[...code.matchAll(/\bas ([^;=)\n]+)/g)]
      .filter(([, type]) => type.match(/\w+/g)?.some((name) => name === "any" || channelTypes.includes(name)))
      .map(([cast]) => `${path} casts ${cast}`),
    ...[...code.matchAll(/\.(unsafe|core)\b|\bas unknown as \{|@ts-/g)].map(([door]) => `${path} uses ${door}`),
  ]);
  assertEquals(wrong, []);
});

Deno.test("deno doc lists the number accessors under ByteBuf", async () => {
  const { text } = await new Child([Deno.execPath(), "doc", "--filter", "ByteBuf", "mod.ts"]).finish();
  const accessors = Object.getOwnPropertyNames(Object.getPrototypeOf(ByteBuf.prototype)).slice(1);
  assert(accessors.length > 70);
  assertEquals(accessors.filter((name) => !text.includes(` ${name}(`)), []);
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

Deno.test("only a transport opens sockets, and only it and the OpenSSL provider load a library", () => {
  assertEquals(
    modules.filter(({ path, code }) => !transportOf(path) && /Deno\.(listen|connect|dlopen)/.test(code)).map((
      { path },
    ) => path),
    ["openssl/_libssl.ts"],
  );
});

Deno.test("importing the library needs no permission, and idle groups keep no process alive", async () => {
  const source = `new net.EventLoopGroup(); new net.WorkerEventLoopGroup(2); console.log("ok")`;
  assertEquals(await new Child(script(source)).finish(), { code: 0, text: "ok\n" });
});
