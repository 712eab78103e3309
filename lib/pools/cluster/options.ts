/** How to reach a NATS server. */
export interface NatsOptions {
  /** Such as `nats://HOST:4222` or `tls://USER:PASSWORD@HOST`. Commas separate several. */
  url: string;
  /** A token for the server. Default: `COVEY_NATS_TOKEN`, if there are no other credentials. */
  token?: string;
  /** The path of a `.creds` file. */
  creds?: string;
  /** The path of the certificate authority that signed the server's certificate. */
  tlsCa?: string;
  /** The path of a client certificate. */
  tlsCert?: string;
  /** The path of that certificate's key. */
  tlsKey?: string;
  /** Seconds that a worker may be silent before its tasks go to another. Default: 10. */
  redeliverAfter?: number;
  /** Seconds that the coordinator may be silent before its run expires. Default: 600. */
  expireAfter?: number;
}

export const DEFAULT_EXPIRE_SECONDS = 600;

export const TOKEN_VARIABLE = "COVEY_NATS_TOKEN";

/** The servers of a URL. A password may hold any character, so all before the last `@` is secret. */
export function splitUrl(url: string): { address: string; userinfo?: string }[] {
  const entries = url.split(url.includes("@") ? /,(?=\s*(?:nats|tls):\/\/)/i : ",");
  return entries.map((entry) => {
    const [, scheme = "", userinfo, host] = /^(\w+:\/\/)?(?:(.*)@)?(.*)$/s.exec(entry.trim())!;
    return { address: scheme + host, userinfo };
  });
}

/** The address without any user, password or token, fit for logs and reports. */
export function publicUrl(url: string): string {
  return splitUrl(url).map(({ address }) => address).join(",");
}
