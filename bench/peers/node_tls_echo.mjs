// usage: node_tls_echo.mjs PORT IDENTITY [ROOTS]
import { readFileSync } from "node:fs";
import process from "node:process";
import tls from "node:tls";

const [port, identity, roots] = process.argv.slice(2);
const pem = readFileSync(identity);
const options = { cert: pem, key: pem, noDelay: true, ...roots && { ca: readFileSync(roots), requestCert: true } };
tls.createServer(options, (socket) => socket.on("error", () => {}).pipe(socket))
  .listen({ port: Number(port), host: "127.0.0.1", backlog: 4096 });
