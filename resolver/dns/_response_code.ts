// `Deno.resolveDns` gives the same `NotFound` for a missing name as for a server that fails or refuses. Only the reply's
// code tells them apart, so the question is sent once more to read that. No address is ever taken from this reply.
import { abortable } from "../../internal/abort.ts";
import { localIpFor, withoutDot } from "../../internal/ip.ts";
import { closeUdpSocket, mayBindUdp, newUdpSocket } from "../../internal/udp.ts";
import type { Question } from "./_query.ts";

const WAIT_MILLIS = 1000;
const TYPES = { A: 1, AAAA: 28, SRV: 33 };
const NO_ERROR = 0;
const NO_SUCH_NAME = 3;
const FAILURES: Record<number, string> = { 1: "FORMERR", 2: "SERVFAIL", 4: "NOTIMP", 5: "REFUSED" };

export function mayAskAgain({ nameServer }: Question): boolean {
  return nameServer !== undefined && mayBindUdp(localIpFor(nameServer.ipAddr));
}

/** How the server fails on a question that found nothing. It is undefined too where the program may not find out. */
export async function serverFailure(question: Question, signal: AbortSignal): Promise<Error | undefined> {
  const fault = await askAgain(question, signal).catch(() => undefined);
  return fault === undefined ? undefined : new Error(`the name server ${question.nameServer!.ipAddr} ${fault}`);
}

async function askAgain(question: Question, signal: AbortSignal): Promise<string | undefined> {
  if (!mayAskAgain(question) || signal.aborted) return undefined;
  const { ipAddr, port } = question.nameServer!;
  const request = encode(question);
  const socket = newUdpSocket(ipAddr);
  const fault = Promise.withResolvers<string | undefined>();
  const timer = setTimeout(fault.resolve, WAIT_MILLIS, "did not confirm that there is no record");
  socket.on("error", () => fault.resolve(undefined));
  socket.on("message", (reply, from) => {
    const isOurs = from.port === port && reply.length >= 12 && reply[0] === request[0] && reply[1] === request[1];
    if (isOurs) fault.resolve(faultOf(reply, request.length, TYPES[question.type]));
  });
  try {
    socket.bind({ address: localIpFor(ipAddr), port: 0, exclusive: true });
    socket.send(request, port, ipAddr);
    return await abortable(fault.promise, signal);
  } finally {
    clearTimeout(timer);
    await closeUdpSocket(socket);
  }
}

function faultOf(reply: Uint8Array, answersAt: number, type: number): string | undefined {
  const code = reply[3] & 0xf;
  if (code !== NO_ERROR && code !== NO_SUCH_NAME) return `answered ${FAILURES[code] ?? `with code ${code}`}`;
  const short = (at: number): number => reply[at] << 8 | reply[at + 1];
  let at = answersAt;
  for (let left = short(6); left > 0 && at < reply.length; left--) {
    // A name ends with an empty label or with a pointer. Its type, class, lifetime and length follow.
    while (reply[at] > 0 && reply[at] < 0xc0) at += reply[at] + 1;
    at += reply[at] === 0 ? 1 : 2;
    if (short(at) === type) return "failed, and has since recovered";
    at += 10 + short(at + 8);
  }
}

/** A message with one question that asks for recursion (RFC 1035, section 4.1). */
function encode({ name, type }: Question): Uint8Array {
  const id = crypto.getRandomValues(new Uint8Array(2));
  const header = [...id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
  const labels = withoutDot(name).split(".");
  const encoded = labels.flatMap((label) => [label.length, ...new TextEncoder().encode(label)]);
  return Uint8Array.from([...header, ...encoded, 0, 0, TYPES[type], 0, 1]);
}
