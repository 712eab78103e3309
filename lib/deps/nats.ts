export {
  credsAuthenticator,
  errors,
  headers,
  nanos,
  type NatsConnection,
  NatsConnectionImpl,
  type NodeConnectionOptions,
  setTransportFactory,
} from "npm:@nats-io/transport-node@3.4.0";
export {
  nodeResolveHost,
  NodeTransport,
} from "npm:@nats-io/transport-node@3.4.0/lib/node_transport.js";
export {
  AckPolicy,
  type Consumer,
  type ConsumerMessages,
  DiscardPolicy,
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type JsMsg,
  RetentionPolicy,
  type StreamConfig,
  type StreamInfo,
  type StreamUpdateConfig,
} from "npm:@nats-io/jetstream@3.4.0";
export {
  Base64UrlPaddedCodec,
  type ObjectStore,
  Objm,
  setSha256Backend,
} from "npm:@nats-io/obj@3.4.0";
