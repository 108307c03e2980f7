// usage: deno task api [--write]
// Compares the public API with the snapshot in api.txt, which has one line for each export and member.
import { fileURLToPath } from "node:url";

/** A node of `deno doc --json`. */
// deno-lint-ignore no-explicit-any
type Doc = any;

const cwd = fileURLToPath(new URL("..", import.meta.url));
const SNAPSHOT = `${cwd}/api.txt`;
/** The last holds the number accessors that ByteBuf inherits. */
const ENTRIES = ["mod.ts", "channel/epoll/mod.ts", "openssl/mod.ts", "buffer/_number_accessors.ts"];

const list = (nodes: Doc[] = [], print = type, separator = ", "): string => nodes.map(print).join(separator);
const angled = (nodes: Doc[] | undefined, print = type): string => nodes?.length ? `<${list(nodes, print)}>` : "";
const suffix = (prefix: string, node: Doc): string => node ? `${prefix}${type(node)}` : "";
const generics = (node: Doc): string =>
  angled(node.typeParams, (it) => `${it.name}${suffix(" extends ", it.constraint)}${suffix(" = ", it.default)}`);

function parameter(node: Doc): string {
  if (node.kind === "assign") return `${parameter(node.left)}?`;
  return `${node.kind === "rest" ? "..." : ""}${type(node.tsType)}${node.optional ? "?" : ""}`;
}

function signature(node: Doc): string {
  return `${generics(node)}(${list(node.params, parameter)})${suffix(": ", node.returnType ?? node.tsType)}`;
}

function type(node: Doc): string {
  const value = node?.value;
  switch (node?.kind) {
    case "typeRef":
      return `${value.typeName}${angled(value.typeParams)}`;
    case "union":
    case "intersection":
      return list(value, type, node.kind === "union" ? " | " : " & ");
    case "array":
      return `${type(value)}[]`;
    case "tuple":
      return `[${list(value)}]`;
    case "parenthesized":
      return `(${type(value)})`;
    case "rest":
      return `...${type(value)}`;
    case "typeOperator":
      return `${value.operator} ${type(value.tsType)}`;
    case "fnOrConstructor":
      return `${value.constructor === true ? "new " : ""}${signature(value)}`;
    case "typeLiteral":
      return `{ ${members(value).join("; ")} }`;
    case "literal":
      return JSON.stringify(value[value.kind]);
    default:
      return node?.repr || node?.kind || "inferred";
  }
}

/** The last declaration of an overloaded method is not part of its type. */
function withoutImplementations(methods: Doc[]): Doc[] {
  return methods.filter((it, i) =>
    !(it.functionDef?.hasBody && it.kind === "method" && methods[i - 1]?.name === it.name)
  );
}

function members({ constructors = [], properties = [], methods = [] }: Doc): string[] {
  const isPublic = (node: Doc): boolean =>
    node.accessibility !== "private" && !node.jsDoc?.tags?.some(({ kind }: Doc) => kind === "internal") &&
    !node.jsDoc?.doc?.includes("@internal");
  const name = (node: Doc): string =>
    [node.accessibility, node.isStatic && "static", node.isAbstract && "abstract", node.readonly && "readonly"]
      .concat(/etter$/.test(node.kind) && node.kind.slice(0, 3), `${node.name}${node.optional ? "?" : ""}`)
      .filter(Boolean).join(" ");
  return [
    ...properties.filter(isPublic).map((node: Doc) => `${name(node)}: ${type(node.tsType)}`),
    ...withoutImplementations([...constructors, ...methods]).filter(isPublic).map((node) =>
      name(node) + signature(node.functionDef ?? node)
    ),
  ];
}

function declare(name: string, { kind, def }: Doc): string[] {
  if (kind === "function") return [`function ${name}${signature(def)}`];
  if (kind === "variable" || kind === "typeAlias") return [`${kind} ${name}${generics(def)}: ${type(def.tsType)}`];
  const parents = typeof def.extends === "string" ? def.extends + angled(def.superTypeParams) : list(def.extends);
  const head = `${def.isAbstract ? "abstract " : ""}${kind} ${name}${generics(def)}${parents && ` extends ${parents}`}`;
  return [head, ...members(def).map((member) => `${name}: ${member}`)];
}

function describe(entry: string): string[] {
  const flags = entry.includes("/_") ? ["--private"] : [];
  const { stdout } = new Deno.Command(Deno.execPath(), { args: ["doc", "--json", ...flags, entry], cwd }).outputSync();
  const [{ symbols }]: Doc[] = Object.values(JSON.parse(new TextDecoder().decode(stdout)).nodes);
  const lines = symbols.toSorted((a: Doc, b: Doc) => a.name < b.name ? -1 : 1).flatMap(({ name, declarations }: Doc) =>
    declarations.filter((it: Doc) => it.declarationKind === "export").flatMap((it: Doc) => declare(name, it))
  );
  return [`# ${entry}`, ...lines.filter((line: string) => flags.length === 0 || !/protected|constructor/.test(line))];
}

const current = ENTRIES.flatMap(describe);
if (Deno.args.includes("--write")) Deno.writeTextFileSync(SNAPSHOT, `${current.join("\n")}\n`);
const saved = Deno.readTextFileSync(SNAPSHOT).trim().split(/\r?\n/);
const lost = saved.filter((line) => !current.includes(line));
const added = current.filter((line) => !saved.includes(line));
for (const line of lost) console.error(`- ${line}`);
for (const line of added) console.error(`+ ${line}`);
if (lost.length > 0) console.error("These lines were released, and programs that use them must keep working.");
else if (added.length > 0) console.error("Every export is kept for good. To add these, run: deno task api --write");
else console.log(`The public API matches api.txt (${current.length} lines)`);
Deno.exitCode = lost.length + added.length > 0 ? 1 : 0;
