// usage: deno_tls_echo.ts PORT IDENTITY
const pem = Deno.readTextFileSync(Deno.args[1]);

async function echo(conn: Deno.TlsConn): Promise<void> {
  using _ = conn;
  const bytes = new Uint8Array(16384);
  for (let n; (n = await conn.read(bytes)) !== null;) {
    for (let sent = 0; sent < n;) sent += await conn.write(bytes.subarray(sent, n));
  }
}

const options = { hostname: "127.0.0.1", port: Number(Deno.args[0]), cert: pem, key: pem, tcpBacklog: 4096 };
for await (const conn of Deno.listenTls(options)) echo(conn).catch(() => {});
