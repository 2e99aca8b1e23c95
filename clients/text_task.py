"""The LoRA example's model and data: a small BERT, and tokenised texts on two topics."""

from typing import Any

import torch
from flwr.app import Context
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import BertConfig, BertForSequenceClassification

PAD, START, VOCABULARY, LENGTH = 0, 1, 18, 12


def model_fn() -> nn.Module:
    """Only the adapters and the head train. The frozen rest never travels, so it has to match."""
    config = BertConfig(
        vocab_size=VOCABULARY,
        max_position_embeddings=LENGTH,
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        initializer_range=0.1,
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)  # stands in for from_pretrained: the same weights on every node
        base = BertForSequenceClassification(config)
        adapters = LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query", "value"])
        return get_peft_model(base, adapters)


def texts(count: int, seed: int) -> list[dict[str, Tensor]]:
    """Return padded texts. Nine in ten words are even under label 0, and odd under label 1."""
    rng = torch.Generator().manual_seed(seed)
    labels = torch.randint(2, (count,), generator=rng)
    off_topic = torch.rand(count, LENGTH, generator=rng) < 0.1
    pairs = torch.randint(1, VOCABULARY // 2, (count, LENGTH), generator=rng)
    words = 2 * pairs + (labels[:, None] ^ off_topic)
    words[:, 0] = START
    masks = torch.arange(LENGTH) < torch.randint(6, LENGTH + 1, (count, 1), generator=rng)
    return [
        {"input_ids": ids, "attention_mask": mask, "labels": label}
        for ids, mask, label in zip(words.where(masks, PAD), masks.long(), labels, strict=True)
    ]


def data_fn(context: Context) -> list[dict[str, Tensor]]:
    return texts(100, seed=1 + int(context.node_config["partition-id"]))


def loss_fn(outputs: Any, labels: Tensor) -> Tensor:
    """One loss for each sample, not their mean."""
    return nn.functional.cross_entropy(outputs.logits, labels, reduction="none")
