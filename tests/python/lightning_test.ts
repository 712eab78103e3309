import assert from "node:assert/strict";
import { valuesOf } from "../support/jobs.ts";
import { python, testNeeding } from "../support/needs.ts";
import { clientApi, fedAvg, inProcess, pythonJob, runScript } from "./support.ts";

/** The loss is w itself, so every gradient is 1. */
const CLIENT = `import pytorch_lightning as pl
import torch
import nvflare.client.lightning as flare

class Slope(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.tensor([99.0]))
    def training_step(self, batch):
        return self.w.sum()
    def validation_step(self, batch):
        self.log("seen", self.w.sum(), batch_size=1)
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1, momentum=0.5)

module, data = Slope(), torch.utils.data.DataLoader([0])
trainer = pl.Trainer(max_epochs=1, accelerator="cpu", logger=flare.logger("pl"))
flare.patch(trainer)
while flare.is_running():
    trainer.validate(module, data)
    if flare.is_train():
        trainer.fit(module, data)
`;

testNeeding(
  python("numpy", "pytorch_lightning"),
  "a patched Lightning Trainer takes tasks, and keeps its momentum",
  async () => {
    const job = pythonJob(CLIENT, {
      client: inProcess({}, "PTInProcessClientAPIExecutor"),
      persistor: { name: "NPModelPersistor", args: { model: { w: [0] } } },
      workflows: [
        fedAvg({ num_rounds: 3 }),
        { name: "GlobalModelEval", args: { model_locator_id: "locator" } },
      ],
      components: [{ id: "locator", name: "NPModelLocator", args: { model_name: "server.npz" } }],
    });
    const result = await runScript(job);
    // The steps are 1, 1.5 and 1.75.
    assert.deepEqual([...result.weights.w.data], [-4.25]);
    assert.deepEqual(valuesOf(result, "seen"), [0, -1, -2.5]);
    assert.deepEqual(valuesOf(result, "pl-seen"), [0, -1, -2.5, -4.25]);
  },
);

/** Two steps of plain SGD in each round, validated only inside `fit`. Site n's gradient is n. */
const FITS_ONLY = CLIENT.replace("return self.w.sum()", "return self.w.sum() * n")
  .replace(", momentum=0.5", "")
  .replace("max_epochs=1", "max_epochs=2")
  .replace(
    /while flare[^]*/,
    `n = int(flare.get_site_name()[5:])
while flare.is_running():
    trainer.fit(module, data, data)
    print("local", module.w.item())
`,
  );

testNeeding(
  python("numpy", "pytorch_lightning"),
  "a patched Trainer applies FedProx and SCAFFOLD, and sends no local score",
  async () => {
    const job = pythonJob(FITS_ONLY, {
      client: clientApi({ params_exchange_format: "pytorch" }),
      persistor: { name: "NPModelPersistor", args: { model: { w: [0] } } },
      workflows: [
        fedAvg({ num_rounds: 1, fedprox_mu: 0.5 }),
        { name: "Scaffold", args: { num_clients: 2, num_rounds: 2 } },
      ],
      components: [{ id: "best", name: "IntimeModelSelector", args: { key_metric: "seen" } }],
    });
    const result = await runScript(job, { nClients: 2 });
    const local = (site) =>
      result.printed(site).filter((line) => line.startsWith("local")).map((line) => +line.slice(6));
    // FedProx steps by n, then by n - 0.5 n, to a mean of -2.25. SCAFFOLD first steps twice by n,
    // to a mean of -5.25. Then c_i = n and c = 1.5, so both sites step twice by 1.5.
    assert.deepEqual([local("site-1"), local("site-2")], [[-1.5, -4.25, -8.25], [
      -3,
      -6.25,
      -8.25,
    ]]);
    assert.deepEqual(valuesOf(result, "seen"), []);
    assert.equal(result.files["best model"], undefined);
  },
);
