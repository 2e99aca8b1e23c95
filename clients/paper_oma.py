"""A per-sample client with its own `@app.train()`. Either kind works under NOMA and OMA."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from clients.example_task import data_fn, loss_fn, model_fn
from flower_ota import gradient_reply

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    return gradient_reply(message, context, model_fn(), data_fn(context), loss_fn)
