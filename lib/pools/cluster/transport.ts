/** The official client's `connect`, on its own transport with workarounds for some of its bugs. */
import { once } from "node:events";
import { isIP, type Socket } from "node:net";
import { connect as connectTls, type TLSSocket } from "node:tls";
import {
  type NatsConnection,
  NatsConnectionImpl,
  type NodeConnectionOptions,
  nodeResolveHost,
  NodeTransport,
  setTransportFactory,
} from "../../deps/nats.ts";

/** One server of a cluster. A client learns of the others from the first that it reaches. */
export interface Node {
  /** `HOST:PORT`. */
  listen: string;
  /** The name that its certificate must have, if `HOST` is only an IP address. */
  tlsName: string;
}

interface Options extends NodeConnectionOptions {
  node?: Node;
  onTlsError?(error: Error): void;
  /** Called if the server's greeting ends with an error about one of its limits. */
  onLimit?(error: Error): void;
}

export function nodeOf(nc: NatsConnection): Node {
  const { listen, tlsName } = (nc as NatsConnectionImpl).protocol.servers.getCurrentServer();
  return { listen, tlsName };
}

/**
 * The transport takes all listeners off a socket that it is done with. A reset that is reported just
 * then, as when a server refuses a password, would be an uncaught error and end the process.
 */
function keepListening(socket: Socket): void {
  const removeAll = socket.removeAllListeners.bind(socket);
  socket.removeAllListeners = (...event: [(string | symbol)?]) =>
    removeAll(...event).on("error", () => {});
}

class Transport extends NodeTransport {
  #host = "";

  constructor() {
    super();
    let socket: Socket | undefined;
    Object.defineProperty(this, "socket", {
      get: () => socket,
      set: (next?: Socket) => (socket = next) && keepListening(next),
    });
  }

  override dial(server: { hostname: string; port: number }): Promise<Socket> {
    this.#host = server.hostname;
    return super.dial(server);
  }

  /**
   * The original would check the certificate of a server that is given by IP address against "localhost", and
   * not be listening when the server refuses ours.
   */
  override async startTLS(): Promise<TLSSocket> {
    const { tls, onTlsError, node }: Options = this.options;
    const { ca, cert, key } = tls ?? {};
    // Nodes that are announced by address are checked against the name that was first connected to.
    const servername = this.tlsName || (isIP(this.#host) && node?.tlsName) || undefined;
    const identity = { host: this.#host, servername };
    const socket = connectTls({ socket: this.socket, ...identity, ca, cert, key });
    socket.on("error", (error) => onTlsError?.(error));
    await once(socket, "secureConnect");
    return socket;
  }

  /** The client ignores a greeting such as "maximum connections exceeded", and reports a timeout. */
  override async *iterate(): AsyncIterableIterator<Uint8Array> {
    let greeting: string | undefined = "";
    for await (const frame of super.iterate()) {
      if (greeting !== undefined) {
        greeting += new TextDecoder().decode(frame);
        const [, limit] = /^-ERR '(maximum .*)'/im.exec(greeting) ?? [];
        if (limit) (this.options as Options).onLimit?.(new Error(limit));
        if (/^PONG/m.test(greeting)) greeting = undefined;
      }
      yield frame;
    }
  }

  /** The original would leave the socket open if the server never sent its greeting. */
  override async close(error?: Error): Promise<void> {
    await super.close(error);
    if (!this.connected) this.discard();
  }
}

/** With `node`, that server is tried first, and then those of the options. */
export function connect(options: NodeConnectionOptions, node?: Node): Promise<NatsConnection> {
  setTransportFactory({ factory: () => new Transport(), dnsResolveFn: nodeResolveHost });
  const { promise, resolve, reject } = Promise.withResolvers<NatsConnection>();
  const servers = [options.servers ?? []].flat();
  let limitError: Error | undefined;
  const onLimit = (error: Error): void => {
    limitError = error;
    // Of several servers, the next may have room.
    if (servers.length === 1) reject(error);
  };
  // The refusal of our certificate comes after the handshake, and would be reported as a timeout.
  const extended: Options = { ...options, onTlsError: reject, onLimit, node };
  if (node) {
    extended.servers = [node.listen, ...servers];
    extended.noRandomize = true;
  }
  NatsConnectionImpl.connect(extended).then((nc) => {
    resolve(nc);
    // Another server of the list may answer after the first one's error has been given.
    promise.catch(() => nc.close());
  }, (error) => reject(limitError ?? error));
  return promise;
}
