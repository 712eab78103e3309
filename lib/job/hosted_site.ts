/** Collects the Python classes of one config, which a Python process of that site will host. */
import { resolve } from "node:path";
import type { PythonClientHost } from "../components/python/client_host.ts";
import type { PythonComponent } from "../components/python/server_component.ts";
import type { PythonServerHost } from "../components/python/server_host.ts";
import { type Kind, type Part, part } from "../core/part.ts";
import { statOf } from "../formats/files.ts";
import type { HostedComponent, HostedConfig } from "../python_bridge/hosted_config.ts";
import type { Entry } from "./catalog/entry.ts";
import type { Place } from "./findings.ts";
import type { ConfigFile } from "./folder.ts";
import { variablesOf } from "./variables.ts";

/** The built-ins that carry a script's tasks, analytics and logs, which Covey does by itself. */
const TRANSPORT =
  /\.(launchers|pipe|logging|tensor_stream)\.|\.(MetricRelay|ExternalConfigurator|TBAnalyticsReceiver)$/;

/** Whether a built-in is Covey's version of a class that works as well in a Python host. */
export function isMovable({ paths: [path], localOnly }: Entry): boolean {
  return path.startsWith("nvflare.") && !localOnly && !TRANSPORT.test(path);
}

export interface SiteMember extends HostedComponent {
  place: Place;
  part: Part;
  /** Whether the class is one that Covey has too. */
  builtin?: boolean;
}

export class HostedSite {
  readonly config: HostedConfig;
  /** The part that starts the site's Python process. */
  readonly host: Part;
  #members: SiteMember[] = [];

  /**
   * A Python class counts on the events and types of NVFlare's own classes around it. With
   * `movesBuiltins`, those run in Python too, in place of Covey's versions.
   */
  constructor(
    private readonly source: ConfigFile,
    run: Pick<HostedConfig, "side" | "python" | "jobName" | "clients">,
    readonly movesBuiltins: boolean,
  ) {
    const { file } = source.place;
    this.config = {
      ...run,
      app: source.folder,
      file: statOf(file)?.isFile ? resolve(file) : undefined,
      variables: Object.fromEntries(variablesOf(source.values)),
      components: [],
      executors: [],
      filters: [],
      peers: false,
    };
    const host = run.side === "server"
      ? part<typeof PythonServerHost>("components/python/server_host.ts", "PythonServerHost")
      : part<typeof PythonClientHost>("components/python/client_host.ts", "PythonClientHost");
    this.host = { ...host, args: this.config as never, label: "Python", origin: file };
  }

  get classes(): SiteMember[] {
    return this.#members.filter(({ path }) => path !== undefined);
  }

  /** Notes a component that Covey runs, which Python classes may use. */
  addCovey(place: Place, part: Part): void {
    this.#members.push({ key: place.path, kinds: part.kinds ?? [], place, part });
  }

  /** The part for a Python class. On a client that is the host itself, which runs all of its task. */
  addClass(
    place: Place,
    kind: Kind,
    spec: Required<Pick<SiteMember, "path" | "args" | "builtin">>,
  ): Part {
    const [key, kinds] = [place.path, [kind]];
    const standIn = this.config.side === "client" ? this.host : {
      ...part<typeof PythonComponent>("components/python/server_component.ts", "PythonComponent", {
        host: this.host,
        key,
      }),
      label: spec.path.split(".").at(-1),
      origin: String(place),
      kinds,
    };
    this.#members.push({ ...spec, key, kinds, place, part: standIn });
    return standIn;
  }

  name(place: Place, id: string): void {
    const member = this.#members.find(({ key }) => key === place.path);
    if (member) member.id = id;
  }

  /** Forgets a component, and those in its arguments, when another has taken it over. */
  remove({ path }: Place): void {
    this.#members = this.#members.filter(({ key }) => !key.startsWith(path));
  }

  /** Completes the config, and gives the components that Covey runs, by their keys. */
  finish(): Map<string, Part> {
    const sections = Object.keys(this.source.values);
    const rank = ({ key }: SiteMember): number => sections.indexOf(/^\w+/.exec(key)![0]);
    this.config.components = this.#members.toSorted((a, b) => rank(a) - rank(b))
      .map(({ key, id, kinds, path, args }) => ({ key, id, kinds, path, args }));
    const coveys = this.#members.filter(({ path }) => path === undefined);
    return new Map(coveys.map(({ key, part }) => [key, part]));
  }
}
