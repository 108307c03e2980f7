#!/usr/bin/env bash
# Installs the package outside the checkout, from its tarball and from a git URL, and runs an echo in each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/tarball" "$work/clone"

(cd "$root" && deno pack --quiet --allow-dirty --output "$work/sluice.tgz" >/dev/null 2>&1)
cd "$work/tarball"
echo '{ "type": "module" }' >package.json
npm install --silent --no-audit --no-fund ../sluice.tgz

cd "$work/clone"
git clone --quiet "file://$root" sluice
cat >deno.json <<'END'
{
  "imports": {
    "@sluice/net": "./sluice/mod.ts",
    "@sluice/net/epoll": "./sluice/channel/epoll/mod.ts",
    "@sluice/net/openssl": "./sluice/openssl/mod.ts"
  }
}
END

for source in tarball clone; do
  cd "$work/$source"
  cp "$root"/examples/{_cli,echo_client,echo_pipeline,echo_server}.ts .
  cat >openssl.ts <<'END'
import { SelfSignedCertificate, SslContextBuilder } from "@sluice/net";
import { OpenSsl } from "@sluice/net/openssl";
const { certificate, privateKey } = await SelfSignedCertificate.create();
SslContextBuilder.forServer(certificate, privateKey).provider(OpenSsl).build();
END
  deno check --quiet echo_client.ts echo_server.ts openssl.ts
  deno run --allow-ffi openssl.ts
  for transport in deno epoll; do
    for threads in 0 2; do
      coproc server { exec timeout 60 deno run -A --unstable-net echo_server.ts --port 0 --transport "$transport" --threads "$threads"; }
      pid=$server_PID
      read -r -t 30 greeting <&"${server[0]}"
      printf '%s, %s, %s workers: ' "$source" "$transport" "$threads"
      deno run -A echo_client.ts --port "${greeting##*:}" --transport "$transport" --count 1000
      kill "$pid"
      wait "$pid" || true
    done
  done
done

cd "$work/tarball"
for entry in @sluice/net @sluice/net/epoll @sluice/net/openssl; do
  refusal=$(node --input-type=module -e "await import('$entry').catch((error) => console.log(error.message))")
  grep "it needs Deno" <<<"$refusal"
done
