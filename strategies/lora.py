"""LoRA fine-tuning with the per-sample guarantee. Only the adapters and the head cross the air."""

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from peft import get_peft_model_state_dict, set_peft_model_state_dict
from torch.utils.data import default_collate

from clients.text_task import model_fn, texts
from flower_ota import FedOTA

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    model, public = model_fn().eval(), default_collate(texts(500, seed=0))
    labels = public.pop("labels")

    @torch.no_grad()
    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        set_peft_model_state_dict(model, arrays.to_torch_state_dict())
        right = model(**public).logits.argmax(dim=1) == labels
        return MetricRecord({"accuracy": right.float().mean().item()})

    strategy = FedOTA(
        epsilon=8,
        delta=1e-5,
        optimizer="adam",
        learning_rate=0.05,
        seed=context.run_config.get("seed"),
        min_available_nodes=4,
    )
    start = ArrayRecord(get_peft_model_state_dict(model))
    result = strategy.start(grid, start, num_rounds=12, evaluate_fn=evaluate)
    scores = [metrics["accuracy"] for metrics in result.evaluate_metrics_serverapp.values()]
    print(f"ε spent: {strategy.ledger.epsilon_spent:.3g}")
    print(f"accuracy: {scores[0]:.3f} to {scores[-1]:.3f}")
