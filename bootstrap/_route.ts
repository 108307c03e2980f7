// Turns the address that was given to `connect` into the one that handlers see, and the attempts behind it.
import { permitted } from "../channel/address/_permissions.ts";
import { raceConnect, type Route, routes } from "../channel/address/_race.ts";
import { InetSocketAddress, ServiceAddress, type SocketAddress } from "../channel/address/address.ts";
import { UnknownHostError } from "../channel/errors.ts";
import { lacksZone } from "../internal/ip.ts";
import { DefaultAddressResolver } from "../resolver/_default_address_resolver.ts";
import type { AddressResolver } from "../resolver/address_resolver.ts";
import { type LateAnswer, lateListeners } from "../resolver/dns/_late_answers.ts";

/** A service's next host is tried only when this one has failed or is clearly too slow, so that priorities hold. */
const TARGET_MILLIS = 2000;

export function needsRoute(resolver: AddressResolver, remote: SocketAddress): boolean {
  if (!resolver.isSupported(remote) || resolver.isResolved(remote)) return false;
  return !(resolver instanceof DefaultAddressResolver && resolver.leavesToTransport(remote));
}

/** Resolves an address as far as the pipeline needs it, and keeps the way to its other addresses in `routes`. */
export async function findRoute(
  resolver: AddressResolver,
  remote: SocketAddress,
  signal: AbortSignal,
): Promise<SocketAddress> {
  const [address, route] = remote instanceof ServiceAddress
    ? await routeToService(resolver, remote, signal)
    : await routeToHost(resolver, remote, signal);
  routes.set(address, route);
  return address;
}

async function routeToHost(
  resolver: AddressResolver,
  host: SocketAddress,
  signal: AbortSignal,
): Promise<[SocketAddress, Route]> {
  const isOurs = resolver instanceof DefaultAddressResolver;
  let lateIps: LateAnswer | undefined;
  // Another resolver may filter its answers, and a late one would pass it by.
  if (isOurs) {
    signal = AbortSignal.any([signal]);
    lateListeners.set(signal, (late) => lateIps = late);
  }
  const found = await resolver.resolveAll(host, { signal });
  if (found.length === 0) throw new UnknownHostError(`Cannot resolve ${host}: it has no address`);
  // The look-up loses the zone of a link-local address, as of "printer.local", which the transport's own keeps.
  const needsZone = isOurs && resolver.asksSystem && found.some(({ ip }) => lacksZone(ip!));
  const addresses = needsZone ? [InetSocketAddress.createUnresolved(host.hostname!, host.port!)] : permitted(found);
  const late = lateIps?.then((ips = []) => {
    const more = permitted(ips.map((ip) => new InetSocketAddress(host.hostname!, host.port!, ip)));
    return more.filter(({ ip }) => ip !== undefined);
  });
  return [addresses[0], (connect, signal) => raceConnect(addresses, connect, signal, { late })];
}

async function routeToService(
  resolver: AddressResolver,
  service: ServiceAddress,
  signal: AbortSignal,
): Promise<[SocketAddress, Route]> {
  const targets = await resolver.resolveAll(service, { signal });
  if (targets.length === 0) throw new UnknownHostError(`Cannot resolve ${service}: it has no address`);
  const route: Route = (connect, signal) => {
    const connectToTarget = async (target: SocketAddress, signal: AbortSignal): ReturnType<Route> => {
      if (!needsRoute(resolver, target)) return await connect(target, signal);
      const [, toHost] = await routeToHost(resolver, target, signal);
      return await toHost(connect, signal);
    };
    return raceConnect(targets, connectToTarget, signal, { delay: TARGET_MILLIS, name: `${service}` });
  };
  return [new ServiceAddress(service.name), route];
}
