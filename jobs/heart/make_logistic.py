"""Writes app/model.onnx, a logistic regression on 13 features. Needs torch and onnx."""

from pathlib import Path

import torch


def main() -> None:
    torch.manual_seed(0)
    torch.onnx.export(
        torch.nn.Linear(13, 1),
        (torch.zeros(2, 13),),
        Path(__file__).parent / "app" / "model.onnx",
        input_names=["features"],
        output_names=["logit"],
        dynamic_axes={"features": {0: "batch"}, "logit": {0: "batch"}},
        dynamo=False,
    )


if __name__ == "__main__":
    main()
