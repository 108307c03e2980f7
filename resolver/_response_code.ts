// `Deno.resolveDns` gives the same `NotFound` for a missing name as for a server that fails or refuses. Only the reply's
// header tells them apart, so the question is sent once more to read that. No record is ever taken from this reply.
import { abortable } from "../internal/abort.ts";
import { joinHostPort, localIpFor } from "../internal/ip.ts";
import { newUdpSocket } from "../internal/udp.ts";
import type { Question } from "./_query.ts";

const WAIT_MILLIS = 1000;
const TYPES = { A: 1, AAAA: 28, SRV: 33 };
const NO_ERROR = 0;
const NO_SUCH_NAME = 3;
const FAILURES: Record<number, string> = { 1: "FORMERR", 2: "SERVFAIL", 4: "NOTIMP", 5: "REFUSED" };

/** The failure that the server reports for a question. It is undefined too where that cannot be found out. */
export async function serverFailure(question: Question, signal: AbortSignal): Promise<Error | undefined> {
  const code = await responseCode(question, signal).catch(() => NO_ERROR);
  if (code === NO_ERROR || code === NO_SUCH_NAME) return undefined;
  return new Error(`the name server ${question.nameServer!.ipAddr} answered ${FAILURES[code] ?? `with code ${code}`}`);
}

async function responseCode(question: Question, signal: AbortSignal): Promise<number> {
  if (!question.nameServer || signal.aborted) return NO_ERROR;
  const { ipAddr, port } = question.nameServer;
  const local = localIpFor(ipAddr);
  const host = joinHostPort(local, 0);
  if (Deno.permissions.querySync({ name: "net", host }).state !== "granted") return NO_ERROR;
  const request = encode(question);
  const socket = newUdpSocket(ipAddr);
  const code = Promise.withResolvers<number>();
  const timer = setTimeout(code.resolve, WAIT_MILLIS, NO_ERROR);
  socket.on("error", () => code.resolve(NO_ERROR));
  socket.on("message", (reply, from) => {
    const isOurs = from.port === port && reply.length >= 12 && reply[0] === request[0] && reply[1] === request[1];
    if (isOurs) code.resolve(reply[3] & 0xf);
  });
  try {
    socket.bind({ address: local, port: 0, exclusive: true });
    socket.send(request, port, ipAddr);
    return await abortable(code.promise, signal);
  } finally {
    clearTimeout(timer);
    await new Promise<void>((resolve) => socket.close(resolve));
  }
}

/** A message with one question that asks for recursion (RFC 1035, section 4.1). */
function encode({ name, type }: Question): Uint8Array {
  const id = crypto.getRandomValues(new Uint8Array(2));
  const header = [...id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
  const labels = name.replace(/\.$/, "").split(".");
  const encoded = labels.flatMap((label) => [label.length, ...new TextEncoder().encode(label)]);
  return Uint8Array.from([...header, ...encoded, 0, 0, TYPES[type], 0, 1]);
}
