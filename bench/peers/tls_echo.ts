// TLS echo peers on Deno. usage: tls_echo.ts node|deno PORT
import tls from "node:tls";
import { SelfSignedCertificate } from "@sluice/net";

const { certificate: cert, privateKey: key } = await SelfSignedCertificate.create();
const port = Number(Deno.args[1]);

async function echo(conn: Deno.TlsConn): Promise<void> {
  using _ = conn;
  const bytes = new Uint8Array(65536);
  for (let n; (n = await conn.read(bytes)) !== null;) {
    for (let sent = 0; sent < n;) sent += await conn.write(bytes.subarray(sent, n));
  }
}

if (Deno.args[0] === "node") {
  tls.createServer({ cert, key, noDelay: true }, (socket) => socket.on("error", () => {}).pipe(socket))
    .listen(port, "127.0.0.1");
} else {
  for await (const conn of Deno.listenTls({ hostname: "127.0.0.1", port, cert, key })) echo(conn).catch(() => {});
}
