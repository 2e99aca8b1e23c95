"""Find the state that Python code can reach: closures, globals and class attributes."""

import dis
import sys
from functools import cache, lru_cache, partial
from types import CodeType

# Their instances may hold a model's state, but their own globals and classes do not.
_LIBRARIES = {"torch", "numpy", "transformers", "peft", "flower_ota", *sys.stdlib_module_names}
# These talk to the world outside the model, or belong to the thread that feeds the data.
_OUTSIDE = (
    *("logging", "threading", "multiprocessing", "concurrent", "asyncio", "socket", "subprocess"),
    *("io", "_io", "os", "pathlib", "tempfile", "enum", "typing", "unittest", "_pytest"),
    *("flwr", "ray", "tqdm", "wandb", "datasets", "matplotlib", "sympy"),
    *("torch.utils.data", "torch.utils.tensorboard", "torch.distributed", "torch._dynamo"),
    *("torch._ops", "torch.fx.graph", "torch.fx.node", "torch.fx.experimental", "torch.export"),
    "torch._subclasses",
)


def package_of(value: object) -> str:
    """Return the top-level package that defines a function, a class or an instance."""
    value = value.func if isinstance(value, partial) else value
    return str(getattr(value, "__module__", None)).partition(".")[0]


def is_users(module: object, packages: set[str]) -> bool:
    """Whether the module of this name is one of `packages`, or else not an installed library."""
    package = str(module).partition(".")[0]
    if package in _LIBRARIES:
        return False
    path = str(getattr(sys.modules.get(package), "__file__", None))
    installed = "site-packages" in path or "dist-packages" in path
    return package in packages or not installed


@lru_cache(1024)
def is_outside(kind: type) -> bool:
    """Whether instances of `kind` are loggers, files, data sets and the like."""
    return any(
        _is_outside(str(base.__module__)) for base in kind.__mro__ if base.__module__ != "typing"
    )


@cache
def _is_outside(module: str) -> bool:
    return f"{module}.".startswith(tuple(f"{name}." for name in _OUTSIDE))


@lru_cache(4096)
def names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the globals that `code` and the functions inside it use, and all names and words."""
    used = {op.argval for op in dis.get_instructions(code) if op.opname.endswith("_GLOBAL")}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_used, inner_names = names_in(constant)
            used, names = used | inner_used, names | inner_names
        elif isinstance(constant, str) and constant.isidentifier():  # for getattr
            names.add(constant)
    return frozenset(used), frozenset(names)
