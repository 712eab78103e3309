"""Next-character prediction with two LSTM layers. Run this file to write its data, text.npz."""

from pydoc_data.topics import topics

import numpy as np
from torch import nn

CHARACTERS = 128
LENGTH = 40


class CharLSTM(nn.Module):
    def __init__(self, hidden=64):
        super().__init__()
        self.embed = nn.Embedding(CHARACTERS, 16)
        self.lstm = nn.LSTM(16, hidden, num_layers=2, batch_first=True)
        self.head = nn.Linear(hidden, CHARACTERS)

    def forward(self, x):
        states, _ = self.lstm(self.embed(x))
        return self.head(states)


if __name__ == "__main__":
    # The text is Python's own help. Each of eight topics becomes a client.
    names = "assignment calls class comparisons function import naming try".split()
    pieces, owners = [], []
    for name in names:
        text = " ".join(topics[name].split()).encode("ascii", "ignore")
        for start in range(0, len(text) - LENGTH, LENGTH):
            pieces.append(list(text[start : start + LENGTH + 1]))
            owners.append(name)
    ids = np.array(pieces, dtype=np.uint8)
    np.savez("text.npz", x_train=ids[:, :-1], y_train=ids[:, 1:], topic=owners)
