"""LoRA on a frozen DistilBERT. Run this file to write its data, reviews.npz."""

import itertools
import sys

import numpy as np
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoTokenizer

BASE = "distilbert/distilbert-base-uncased"


def classifier(base=BASE, rank=8):
    model = AutoModelForSequenceClassification.from_pretrained(base, num_labels=2)
    config = LoraConfig(r=rank, target_modules=["q_lin", "v_lin"], task_type="SEQ_CLS")
    return get_peft_model(model, config).train()


if __name__ == "__main__":
    # The reviews are made up. Those for testing have adjectives that no client has seen.
    things = ["the film", "this book", "our dinner at the hotel", "the second act"]
    adjectives = {
        "train": ["awful dull terrible poor boring bad", "great lovely superb good fun brilliant"],
        "test": ["dreadful tedious horrible weak", "wonderful excellent delightful amazing"],
    }
    tokenizer = AutoTokenizer.from_pretrained(sys.argv[1] if len(sys.argv) > 1 else BASE)
    arrays = {}
    for split, classes in adjectives.items():
        words = [(word, label) for label, text in enumerate(classes) for word in text.split()]
        reviews = list(itertools.product(things, ["was", "is really"], words))
        texts = [f"{thing} {verb} {word}" for thing, verb, (word, _) in reviews]
        tokens = tokenizer(texts, padding="max_length", max_length=12, truncation=True)
        arrays[f"input_ids_{split}"] = tokens["input_ids"]
        arrays[f"attention_mask_{split}"] = tokens["attention_mask"]
        arrays[f"y_{split}"] = [label for *_, (_, label) in reviews]
    np.savez("reviews.npz", **arrays)
