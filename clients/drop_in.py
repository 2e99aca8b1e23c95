"""An ordinary FedAvg client. It knows nothing of flower-ota."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from clients.example_task import data_fn, model_fn, train_locally

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    model, data = model_fn(), data_fn(context)
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    metrics = MetricRecord({"train_loss": train_locally(model, data), "num-examples": len(data)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)
