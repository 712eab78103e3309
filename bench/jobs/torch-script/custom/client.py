"""Trains a tiny network on made-up samples, so that nearly all of a run is Python's start-up."""

import nvflare.client as flare
import torch
from net import Net

STEPS = 5

flare.init()
samples = torch.randn(32, 8)
labels = (samples.sum(1) > 0).long()
net = Net()

while flare.is_running():
    net.load_state_dict(flare.receive().params)
    optimizer = torch.optim.SGD(net.parameters(), lr=0.1)
    for _ in range(STEPS):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(samples), labels).backward()
        optimizer.step()
    flare.send(flare.FLModel(params=net.state_dict(), meta={"NUM_STEPS_CURRENT_ROUND": STEPS}))
