"""Every setting, with its type, range, default and description."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo

from flower_ota.settings import conditions as when
from flower_ota.settings.limits import MAX_BLOCKS, MAX_DEVICES

Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
Epsilon = Annotated[float, Field(gt=0)]
Decibel = Annotated[float, Field(ge=-300, le=300)]
Kappa = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Share = Annotated[float, Field(gt=0, le=1)]
NotNegative = Annotated[float, Field(ge=0, le=1e12)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Reference = Annotated[str, Field(pattern=r"^\w+(\.\w+)*:\w+$")]
ArrayName = Annotated[str, Field(pattern=r"^python:array_[0-9a-f]+$")]
BoundRule = Literal["auto", "pilot", "paper", "clip"]
Standard = Literal[
    "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e",
    "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e",
    "umi", "uma",
]  # fmt: skip

PER_DEVICE = ("epsilon", "snr_db", "kappa", "rho", "distances", "gradient_bound")
OF_THE_DATA = (
    "task", "model", "data_dir", "devices", "partition", "alpha", "largest_share", "data_seed",
    "validation", "regularization", "accelerator",
)  # fmt: skip
"""The settings that decide what a task is, and how its data is dealt out."""
PLACES = ("data_dir", "ledger", "trace", "tensorboard")
"""The settings that say where files are. A run's folder follows them when they move."""
MOVABLE = (*PLACES, "engine", "wait_timeout", "round_timeout", "accelerator", "clipping")
"""The settings that may change when a run is resumed."""


def setting(default: Any, group: str, description: str, *needs: str, **limits: Any) -> Any:
    """Declare a setting under a heading of the help and the docs.

    It has an effect only if all the conditions that it `needs` hold.
    """
    extra: dict[str, Any] = {"group": group, "needs": needs}
    return Field(default, description=description, json_schema_extra=extra, **limits)


# fmt: off
class Method(BaseModel):
    """How the edge server trains: the keywords of `FedOTA`."""

    model_config = ConfigDict(frozen=True, extra="forbid", protected_namespaces=())

    epsilon: Epsilon | tuple[Positive, ...] = setting(5.0, "Privacy",
        "ε of the guarantee, or a list with one for each device. inf turns privacy off.",
        when.RADIO)
    delta: float = setting(1e-5, "Privacy",
        "δ of the guarantee. Keep it well below one over the number of samples.",
        when.RADIO, gt=0, lt=1)
    unit: Literal["sample", "device"] = setting("sample", "Privacy",
        "What the guarantee protects: one sample, or all of a device's data.")
    neighbours: Literal["replace", "add-remove"] = setting("replace", "Privacy",
        "The change that is hidden: replacing the unit by any other, or adding or removing it, "
        "as in Opacus and most published results. replace is the stricter one.")
    clip: Positive | Literal["auto"] = setting(1.0, "Privacy",
        "γ: the largest norm of one sample's gradient, or of one device's update. auto follows "
        "their norms, at a small cost in budget.")
    initial_clip: Positive = setting(1.0, "Privacy",
        "Where clip = auto starts.", when.AUTO_CLIP)
    clipping: Literal["auto", "loop"] = setting("auto", "Privacy",
        "How gradients are computed. auto runs many samples or devices in one pass where that is "
        "safe. loop runs each alone, on the slower reference path that defines the result.")
    batch_fraction: Annotated[float, Field(ge=1e-6, le=1)] = setting(1.0, "Privacy",
        "The chance that a sample takes part in a round. Below 1 it amplifies privacy, and needs "
        "add-remove neighbours.")
    centring: Annotated[float, Field(ge=0, lt=1)] = setting(0.0, "Privacy",
        "The share of the budget with which the first round measures the mean of the inputs. The "
        "model then takes it off every input.")
    accountant: Literal["exact", "paper", "renyi", "pld"] = setting("exact", "Privacy",
        "exact is Gaussian differential privacy; paper is the paper's looser bound. Mini-batches "
        "use renyi, and so must a run that shares their ledger, unless this is pld. That fixes "
        "each round's share in advance, and needs less noise.", when.RADIO)
    budget_share: Share = setting(1.0, "Privacy",
        "The fraction of the budget that this run may use, to leave some for other runs.",
        when.RADIO)
    colluders: int = setting(0, "Privacy",
        "How many devices, whichever they are, may share their noise and masks with the server. "
        "The guarantee is for the others.", when.RADIO, when.SECRETS, ge=0, le=MAX_DEVICES)
    eavesdropper_antennas: int = setting(0, "Privacy",
        "The antennas of a listener who sides with the server, and does not help its combiner.",
        when.RADIO, when.ANALOG, ge=0, le=1024)
    eavesdropper_db: float = setting(0.0, "Privacy",
        "The eavesdropper's mean gain against the server's, in dB.",
        when.RADIO, when.ANALOG, when.EAVESDROPPER, ge=-100, le=100)

    access: Literal["noma", "oma", "digital"] = setting("noma", "Radio",
        "noma: all devices share a block. oma: each device has its own. digital: each has its own, "
        "adds all the noise itself, and sends error-free bits.")
    snr_db: Decibel | tuple[Decibel, ...] = setting(30.0, "Radio",
        "The power limit, as P/(d·N0) in dB at gain 1, or a list with one for each device.",
        when.RADIO)
    fading: Literal["rician", "rayleigh", "none"] | Standard | Reference = setting(
        "rician", "Radio",
        "The fading model. 3GPP's TDL, CDL, UMi and UMa need the sionna extra.",
        when.RADIO, when.NO_TRACE)
    kappa: Kappa | tuple[Kappa, ...] = setting(5.0, "Radio",
        "κ, the Rice factor, or a list with one for each device.", when.RADIO, when.SIGHT)
    rho: Fraction | tuple[Fraction, ...] = setting(0.0, "Radio",
        "ρ, the fading's correlation from block to block, or a list with one for each device.",
        when.RADIO, when.RICIAN, when.AT_REST)
    speed_kmh: Annotated[float, Field(ge=0, le=1e5)] | None = setting(None, "Radio",
        "The devices' speed, which sets the fading's correlation over blocks of 1 ms.",
        when.RADIO, when.MOVABLE_FADING)
    trace: ArrayName | Path | None = setting(None, "Radio",
        "A table, or a .npy, .npz, .mat or HDF5 file, of measured gains (blocks × devices), in "
        "place of the fading model. In Python, also an array.", when.RADIO, when.NOT_OWN_FADING)
    trace_select: str | None = setting(None, "Radio",
        "The columns or arrays that hold the channel: names or patterns such as RSSI_*, with "
        "commas between them, or REAL+jIMAG for parts that lie apart.", when.RADIO, when.TRACE)
    trace_unit: Literal["amplitude", "power", "db", "loss-db"] | None = setting(None, "Radio",
        "What the trace's numbers are. Without it, their names have to say so. With it, a gap "
        "means that the device is out of reach.", when.RADIO, when.TRACE)
    trace_axes: str | None = setting(None, "Radio",
        "The order of the trace's axes, such as devices,blocks. An index keeps a part, as in "
        "blocks,devices[0:8].", when.RADIO, when.TRACE)
    distances: Positive | tuple[Positive, ...] | None = setting(None, "Radio",
        "Each device's distance from the server in metres, for path loss.", when.RADIO)
    cell_radius: Annotated[float, Field(ge=1, le=1e12)] | None = setting(None, "Radio",
        "Place the devices at random in a cell of this radius in metres, for path loss.",
        when.RADIO)
    reference_distance: Positive = setting(100.0, "Radio",
        "The distance in metres at which the path loss is 0 dB and snr-db holds.",
        when.RADIO, when.PLACED)
    path_loss_exponent: float = setting(3.0, "Radio",
        "The power of the distance by which received power falls.",
        when.RADIO, when.NO_CELL, when.PLACED, ge=0, le=8)
    shadowing_db: float = setting(0.0, "Radio",
        "The standard deviation of log-normal shadowing in dB.",
        when.RADIO, when.NO_CELL, ge=0, le=40)
    csi_error: float = setting(0.0, "Radio",
        "The bound on the relative error of the known gains. The ledger charges for the worst.",
        when.RADIO, ge=0, lt=1)
    training_symbols: int = setting(0, "Radio",
        "How many symbols estimate each device's channel on each slice, or 0 if it is known. The "
        "estimate's error takes a tenth of δ.", when.RADIO, when.ANALOG, ge=0, le=10**9)
    phase_error_deg: float = setting(0.0, "Radio",
        "Each device's phase is off by up to this many degrees, anew in each round.",
        when.RADIO, when.ANALOG, ge=0, lt=180)
    uplink: Reference | None = setting(None, "Radio",
        "Your own function in place of the air. The run then promises no privacy.")
    antennas: int = setting(1, "Radio",
        "N, the number of receive antennas.", when.RADIO, ge=1, le=1024)
    observer: Literal["antennas", "combiner"] = setting("antennas", "Radio",
        "What a curious server can read: every antenna, or only the output of a trusted combiner.",
        when.RADIO, when.NOMA, when.ANTENNAS)
    beamformer: Reference | None = setting(None, "Radio",
        "Your own function for the combiner.", when.RADIO, when.NOMA, when.ANTENNAS)
    subcarriers: int = setting(1, "Radio",
        "S, the number of subcarriers, each with its own gain.", when.RADIO, ge=1, le=4096)
    delay_profile: NotNegative | tuple[NotNegative, ...] = setting((8.0, 4.0, 2.0, 1.0), "Radio",
        "The relative power of the echoes that arrive 0, 1, 2, … samples late, for subcarriers.",
        when.RADIO, when.RICIAN, when.SUBCARRIERS)
    subcarrier_spacing_khz: float = setting(30.0, "Radio",
        "The distance between subcarriers in kHz, for 3GPP's models.",
        when.RADIO, when.STANDARD, when.SUBCARRIERS, gt=0, le=1e6)
    delay_spread_ns: float = setting(100.0, "Radio",
        "The RMS delay spread in ns, for TDL and CDL.",
        when.RADIO, when.DELAY_LINE, when.SUBCARRIERS, gt=0, le=1e6)
    carrier_ghz: float = setting(3.5, "Radio",
        "The carrier frequency in GHz, for UMi, UMa and speed-kmh.",
        when.RADIO, when.CARRIER, ge=0.5, le=100)
    model_blocks: int = setting(1, "Radio",
        "How many coherence blocks one transmission spans.", ge=1, le=MAX_BLOCKS)
    surface_elements: int = setting(0, "Radio",
        "The elements of a reflecting surface. A scheme sets their phases, which are else 0.",
        when.RADIO, ge=0, le=65536)
    surface_db: float = setting(-20.0, "Radio",
        "The mean gain by way of one element, against the direct path's, in dB.",
        when.RADIO, when.SURFACE, ge=-100, le=100)
    keep_fraction: Share = setting(1.0, "Radio",
        "The share of the entries that a round sends. They are chosen in public, in turns.")

    scheme: Reference | None = setting(None, "Power control",
        "Your own scheme: an object with any of design, encode and decode. It cannot break the "
        "guarantee.")
    power: Literal["adaptive", "static", "full", "artificial-noise", "ideal"] | Reference = setting(
        "adaptive", "Power control",
        "The power policy. full and ideal are baselines without privacy.")
    predictor: Literal["mean", "paper", "oracle"] = setting("mean", "Power control",
        "How future gains are predicted. oracle knows them, which gives the offline optimum.",
        when.PLANNED, when.ANALOG)
    mu_over_l: Fraction | None = setting(None, "Power control",
        "μ/L of the loss, for the paper's allocation. Without it, one that suits the optimiser.",
        when.PLANNED)
    gradient_bound: BoundRule | Positive | tuple[Positive, ...] = setting("auto", "Power control",
        "G, the norm of a device's mean gradient that fills its power limit. auto suits it to the "
        "gradients and the noise. pilot keeps it above the measured norm, paper reads it off the "
        "last signal, and clip, the default for unit device, is γ.", when.RADIO, when.ANALOG)
    inversion: Literal["full", "partial", "phase"] = setting("full", "Power control",
        "How devices undo their fading. full: all align to the weakest. partial: weak ones send at "
        "their limit, and count for less. phase: all correct only their phase.",
        when.RADIO, when.ANALOG)
    power_limit: Literal["block", "run"] = setting("block", "Power control",
        "Whether snr-db limits every block, or only the mean over the run's blocks.",
        when.RADIO, when.ANALOG)
    sigma: NotNegative = setting(0.0, "Power control",
        "σ, the standard deviation of the artificial noise that each device adds to its sum.")
    masks: Literal["off", "auto"] | Annotated[float, Field(ge=0, le=1e6)] = setting(
        "off", "Power control",
        "Noise that cancels in the combiner and covers every other direction. A number is its "
        "power there over N0, for each device. auto takes it from the power that is left.",
        when.RADIO, when.OVERHEARD)
    truncation: Literal["off", "auto"] | NotNegative = setting("off", "Power control",
        "Devices whose gain is below this sit the round out. auto chooses in each round.",
        when.RADIO, when.ANALOG)
    fraction_train: Share = setting(1.0, "Power control",
        "The fraction of the devices sampled in each round. No amplification is claimed.")
    min_train_nodes: int = setting(2, "Power control",
        "The fewest devices sampled in a round, if there are that many.", ge=0, le=MAX_DEVICES)
    sampling: Literal["uniform", "least-spent"] = setting("uniform", "Power control",
        "Who is sampled: any devices, or those that have used least of their budget, which "
        "leaves less of it unused.", when.SAMPLED)

    optimizer: Literal["sgd", "adam"] = setting("sgd", "Learning",
        "The server's optimiser.")
    learning_rate: Positive | Literal["auto"] | None = setting(None, "Learning",
        "The server's step. Where the task sets none: 0.5/clip, or 1 for unit device, or 0.02 "
        "for adam. auto, for adam, finds its own scale.")
    schedule: Literal["constant", "decay"] = setting("constant", "Learning",
        "decay lowers the learning rate to 0 over the second half of the run. The automatic rate "
        "starts to fall later if there is little noise.")
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = setting(None, "Learning",
        "Nesterov momentum, or Adam's β1. Where the task sets none: 0.9, but 0 for sgd with a "
        "learning rate of your own or unit device.")
    averaging: Fraction = setting(0.0, "Learning",
        "The last round returns the mean of the models of up to this share of the rounds, as far "
        "as they circle a minimum.")
    noise_aware: bool | None = setting(None, "Learning",
        "Shorten the step in noisy rounds. Where the task does not say: on, but off with a "
        "learning rate of your own or unit device.")
    regularization: NotNegative = setting(0.0, "Learning",
        "λ of the penalty λ‖w‖².")
    regularizer_at: Literal["server", "device"] = setting("server", "Learning",
        "Who adds the penalty's gradient. The paper's devices spend transmit power on it.",
        when.PENALTY)
    radius: Positive | None = setting(None, "Learning",
        "W: project the model onto ‖w‖ ≤ W after each step.")

    seed: Seed | None = setting(None, "Run",
        "Fixes the channel, the initial model and the noise. For experiments only: whoever knows "
        "it can subtract the noise.")
    out: Path | None = setting(None, "Run",
        "A new folder for the settings, metrics, ledger, checkpoint and model.")
    ledger: Path | None = setting(None, "Run",
        "A ledger file to share with other runs on the same data. It is created if missing.")
    wait_timeout: Positive = setting(300.0, "Run",
        "How many seconds to wait for nodes to connect.", when.OTHER_PROCESSES)
    tensorboard: Path | None = setting(None, "Run",
        "A folder in which to log each round for TensorBoard. Needs the tensorboard extra.")

    preset: Literal["accurate", "paper", "paper-offline"] | None = setting(None, "Task",
        "accurate: a run that tunes itself, and the only preset of FedOTA. paper, paper-offline "
        "(ridge only): the paper's algorithms, with its constants. Other settings override it.")

    # fmt: on

    @property
    def budgeted(self) -> bool:
        """Whether the run keeps its spends within a budget."""
        return self.power not in ("full", "ideal") and self.epsilon != math.inf

    @property
    def private(self) -> bool:
        """Whether the run promises its ε. A user's uplink sees the signals before the noise."""
        return self.budgeted and self.uplink is None

    @property
    def is_analog(self) -> bool:
        """Whether the signals fade and meet the channel's noise, as neither baseline's do."""
        return self.access != "digital" and self.power != "ideal"

    @property
    def estimates_channel(self) -> bool:
        """Whether the devices send training symbols. Digital bits arrive without error anyway."""
        return self.training_symbols > 0 and self.access != "digital"

    @property
    def masked(self) -> bool:
        """Whether the devices may send masks."""
        return self.masks not in ("off", 0)

    @property
    def shares_noise(self) -> bool:
        """Whether the devices may send artificial noise that covers each other."""
        return self.access == "noma" and (self.sigma > 0 or self.power == "artificial-noise")

    @property
    def first_clip(self) -> float:
        """γ, or where it starts."""
        return self.initial_clip if self.clip == "auto" else self.clip

    @property
    def votes(self) -> int:
        """The entries that the samples add to their gradients. A survey of the inputs needs two."""
        if self.clip != "auto" or self.unit == "device":
            return 0
        return 2 if self.learning_rate == "auto" else 1

    @property
    def coefficients(self) -> int:
        """The numbers in one device's channel in one round."""
        return self.antennas * self.subcarriers * self.model_blocks

    @property
    def uses_sionna(self) -> bool:
        """Whether the fading is one of 3GPP's models, which take long to draw."""
        return self.fading in get_args(Standard)

    @property
    def per_device(self) -> dict[str, int]:
        """The settings that are lists, with their lengths."""
        values = {name: getattr(self, name) for name in PER_DEVICE}
        return {name: len(value) for name, value in values.items() if isinstance(value, tuple)}


# fmt: off
class Settings(Method):
    """A whole run: the method, the task, and where it runs."""

    task: Literal["ridge", "mnist", "fashion-mnist", "cifar10"] | Reference = setting(
        "ridge", "Task",
        "What to learn.")
    model: Literal["linear", "mlp", "cnn", "scattering"] = setting("linear", "Task",
        "The model for an image task.")
    data_dir: Path | None = setting(None, "Task",
        "A folder with the images, in torchvision's layout or as IDX files. Without it, they are "
        "downloaded.", when.IMAGES)
    devices: int = setting(10, "Task",
        "K, the number of devices.", ge=1, le=MAX_DEVICES)
    blocks: int = setting(30, "Task",
        "I, the number of channel blocks. A round takes one under noma, and else K.",
        ge=1, le=MAX_BLOCKS)
    partition: Literal["iid", "by-label", "dirichlet", "by-writer"] = setting("iid", "Task",
        "How the samples are dealt to the devices.")
    alpha: Positive = setting(0.5, "Task",
        "The concentration of the dirichlet partition. Smaller is more skewed.", when.DIRICHLET)
    largest_share: Annotated[float, Field(gt=0, lt=1)] | None = setting(None, "Task",
        "Uneven sizes: device 0 holds this fraction of the samples.")
    data_seed: Seed = setting(0, "Task",
        "Fixes the synthetic data and the partition.")
    validation: bool = setting(False, "Task",
        "Hold out the last sixth of the training images, and evaluate on it, not the test set.")
    train_loss: bool = setting(False, "Task",
        "Also report the loss on the training data, which lies outside the guarantee.")
    from_data: tuple[Literal["learning-rate", "mu-over-l", "clip", "gradient-bound"], ...] = (
        setting((), "Task",
        "Constants to compute from the private ridge data, as the paper does. That lies outside "
        "the guarantee."))

    local_epochs: int = setting(1, "Learning",
        "Passes of local SGD in a round, for unit device.", when.WHOLE_DEVICES, ge=1, le=1000)
    local_learning_rate: Positive = setting(0.1, "Learning",
        "The step of local SGD, for unit device.", when.WHOLE_DEVICES)

    engine: Literal["in-process", "simulation", "deployment"] = setting("in-process", "Run",
        "This process, Flower's Ray runtime, or a SuperLink with one SuperNode per device.")
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = setting("auto", "Run",
        "Where the built-in tasks compute. auto takes a GPU if there is one.", when.IMAGES)
    round_timeout: Positive = setting(3600.0, "Run",
        "How many seconds to wait for a round's replies.")

    # fmt: on

    @property
    def rounds(self) -> int:
        """T, the number of rounds that fit in the blocks."""
        return self.blocks // self.blocks_per_round

    @property
    def blocks_per_round(self) -> int:
        """The coherence blocks that one round takes."""
        return self.model_blocks * (1 if self.access == "noma" else self.devices)


FIELDS: dict[str, FieldInfo] = Settings.model_fields | {
    "rounds": FieldInfo.from_annotated_attribute(
        int | None,  # type: ignore[arg-type]
        setting(None, "Task", "T, the number of rounds, in place of blocks. Under noma the default "
            "is 30.", ge=1, le=MAX_BLOCKS),
    )
}
"""All that users can set. `rounds` is turned into `blocks`, and only that is kept."""
