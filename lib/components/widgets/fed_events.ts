/** NVFlare needs a component to carry a client's analytics to the server. Covey always does. */
export class FedEvents {}
