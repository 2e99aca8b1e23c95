"""A per-sample client that fine-tunes LoRA adapters. It needs peft and transformers."""

from clients.text_task import data_fn, loss_fn, model_fn
from flower_ota import make_client_app

app = make_client_app(model_fn, data_fn, loss_fn)
