"""The networks of the steady workloads, in PyTorch."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

CLASSES = 10
CHARACTERS = 80


class Dense(nn.Module):
    """Linear layers of the given widths, with ReLU between them."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(map(nn.Linear, widths, widths[1:]))

    def forward(self, x: Tensor) -> Tensor:
        for i, layer in enumerate(self.layers):
            x = layer(x.relu_() if i else x)
        return x


class Cnn(nn.Module):
    """The CNN of McMahan et al. (2017), without padding, as PFLlib has it."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 32, 5)
        self.conv2 = nn.Conv2d(32, 64, 5)
        self.pool = nn.MaxPool2d(2)
        self.fc1 = nn.Linear(64 * 4 * 4, 512)
        self.fc2 = nn.Linear(512, CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        x = self.pool(self.conv1(images).relu_())
        x = self.pool(self.conv2(x).relu_())
        logits: Tensor = self.fc2(self.fc1(x.flatten(1)).relu_())
        return logits


class CharacterLstm(nn.Module):
    """LEAF's model for Shakespeare, which predicts the character after a sequence."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(CHARACTERS, 8)
        self.lstm = nn.LSTM(8, 256, num_layers=2, batch_first=True)
        self.fc = nn.Linear(256, CHARACTERS)

    def forward(self, characters: Tensor) -> Tensor:
        states, _ = self.lstm(self.embedding(characters))
        logits: Tensor = self.fc(states[:, -1])
        return logits


def from_torchvision(name: str, **arguments: float) -> nn.Module:
    # The import takes seconds, which the other networks should not pay.
    from torchvision.models import get_model

    model: nn.Module = get_model(name, num_classes=CLASSES, **arguments)
    return model


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "logistic": partial(Dense, 60, CLASSES),
    "mlp": partial(Dense, 784, 200, 200, CLASSES),
    "cnn": Cnn,
    "resnet": partial(from_torchvision, "resnet18"),
    # Contenders would draw different dropout masks, so their weights could not be compared.
    "mobilenet": partial(from_torchvision, "mobilenet_v2", dropout=0),
    "lstm": CharacterLstm,
}
