"""A U-Net that finds a disc in a noisy image. Run this file to write its data, discs.npz."""

import numpy as np
import torch
from torch import nn

SIZE = 32


def block(inputs, outputs):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()
    )


class UNet(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.down1, self.down2 = block(1, width), block(width, 2 * width)
        self.bottom = block(2 * width, 4 * width)
        self.up2 = nn.ConvTranspose2d(4 * width, 2 * width, 2, stride=2)
        self.up1 = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.join2, self.join1 = block(4 * width, 2 * width), block(2 * width, width)
        self.head = nn.Conv2d(width, 1, 1)

    def forward(self, x):
        fine = self.down1(x)
        coarse = self.down2(nn.functional.max_pool2d(fine, 2))
        x = self.bottom(nn.functional.max_pool2d(coarse, 2))
        x = self.join2(torch.cat([self.up2(x), coarse], 1))
        return self.head(self.join1(torch.cat([self.up1(x), fine], 1)))


if __name__ == "__main__":
    random = np.random.default_rng(0)
    row, column = np.mgrid[:SIZE, :SIZE]
    top, left = random.uniform(8, SIZE - 8, (2, 320, 1, 1, 1))
    radius = random.uniform(3, 8, top.shape)
    masks = (np.hypot(row - top, column - left) < radius).astype(np.uint8)
    x = (masks + random.normal(0, 1, masks.shape)).astype(np.float32)
    np.savez("discs.npz", x_train=x[64:], y_train=masks[64:], x_test=x[:64], y_test=masks[:64])
