"""A trained network as data, so that a model file can hold one without its code.

A *program* is a JSON list of operations, each ``[name, arguments, keywords]``. Result 0 is the input, and operation
``i`` gives result ``i + 1``; the last is the output. An argument is a plain value, a list, or one of

- ``{"result": i}``,
- ``{"weights": start, "shape": [...], "dtype": ...}``: a part of one flat tensor that holds all the weights, at
  times with the ``name`` that it had in the network,
- ``{"dtype": name}``, where ``input`` stands for the input's type, and ``{"device": "input"}``.

The operations are those of torch's core ATen set, which torch keeps stable, and a few more. None touches anything
but tensors.
"""

import math
import operator
import warnings
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, fx, nn

from sartorch.core.component import Component, pack, unpack
from sartorch.errors import InputError

#: Operations that are kept whole, since their parts would be slower.
_WHOLE = ("conv2d", "linear", "max_pool2d", "scaled_dot_product_attention")
_ALSO = ("_upsample_bicubic2d_aa", "native_batch_norm")  # transformers resize their position embeddings with the first
_ON_NUMBERS = {name: getattr(operator, name) for name in ("getitem", "add", "sub", "mul", "floordiv", "mod", "neg")}
_ON_NUMBERS_PREFIX = "python."
_DTYPES = {str(dtype).removeprefix("torch."): dtype for dtype in (torch.bool, torch.int32, torch.int64)}
_IGNORED_KEYWORDS = ("memory_format", "layout", "pin_memory")  # they change no value


class Frozen(NamedTuple):
    """A network without its code."""

    program: list[Any]
    weights: Tensor  #: flat, in float32


class FrozenModule(Component):
    """A trained network as data. A model file or an export holds this in place of a module that it cannot."""

    program: Tensor  # packed
    weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("program", "weights")
        self._restore()

    @classmethod
    def of(cls, network: nn.Module, sample_shape: tuple[int, ...], any_size: bool = False) -> Self:
        """Record a module that is on the CPU, in float32.

        Args:
            network: From one tensor to another.
            sample_shape: That of its input, without the batch.
            any_size: Leave the height and the width of images free too.
        """
        frozen = freeze(network, sample_shape, any_size)
        module = cls()
        module.load_state_dict({"program": pack(frozen.program, torch.device("cpu")), "weights": frozen.weights})
        return module

    def _restore(self) -> None:
        self.run = thaw(unpack(self.program, []))

    def forward(self, x: Tensor) -> Tensor:
        """Return the recorded network's output for a batch ``x``."""
        return self.run(x, self.weights)

    def require_same(self, network: nn.Module, x: Tensor) -> None:
        """Raise an ``AssertionError`` unless this record gives the network's output for ``x``."""
        with torch.no_grad():
            expected = network(x)
            tolerance = 1e-3 * float(expected.nan_to_num(0, 0, 0).abs().max())
            torch.testing.assert_close(self(x), expected, rtol=0, atol=tolerance, equal_nan=True)

    @torch.jit.unused
    def named_weights(self) -> dict[str, Tensor]:
        """Return the ``state_dict`` of the network that was recorded, as far as its output depends on it."""
        references = _weight_references(unpack(self.program, []))
        return {reference["name"]: _part_of(self.weights, reference) for reference in references}


def _weight_references(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, dict):
        return [value] if "name" in value else _weight_references(list(value.values()))
    return [reference for item in value for reference in _weight_references(item)] if isinstance(value, list) else []


def freeze(network: nn.Module, sample_shape: tuple[int, ...], any_size: bool = False) -> Frozen:
    """Record a network from one tensor ``[N, *sample_shape]`` to another. See ``FrozenModule.of``."""
    example = torch.zeros(3, *sample_shape)  # any batch size but 1, on which the trace would specialise
    free_axes = [0, 2, 3] if any_size else [0]
    dynamic_shapes = [dict.fromkeys(free_axes, torch.export.Dim.DYNAMIC)]
    decompositions = torch.export.default_decompositions()
    for name in _WHOLE:
        decompositions.pop(getattr(torch.ops.aten, name).default, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of torch.export, about its own internals
        traced = torch.export.export(network.eval(), (example,), dynamic_shapes=dynamic_shapes)
        graph_module = traced.run_decompositions(decompositions).module(check_guards=False)
    return _recorded(graph_module)


def _recorded(graph_module: fx.GraphModule) -> Frozen:
    program: list[Any] = []
    weights = [torch.zeros(0)]
    references: dict[fx.Node, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, fx.Node):
            return references[value]
        if isinstance(value, list | tuple):
            return [encoded(item) for item in value]
        if isinstance(value, torch.dtype):
            return {"dtype": "input" if value.is_floating_point else str(value).removeprefix("torch.")}
        return {"device": "input"} if isinstance(value, torch.device) else value

    for node in graph_module.graph.nodes:
        if node.op == "placeholder":
            references[node] = {"result": 0}
        elif node.op == "output":
            [output] = node.all_input_nodes
            program.append(["alias", [references[output]], {}])
        elif not node.users:  # an assertion, or a weight that only training needs
            continue
        elif node.op == "get_attr":
            values = operator.attrgetter(node.target)(graph_module)
            place = {"weights": sum(map(len, weights)), "shape": list(values.shape)}
            references[node] = place | encoded(values.dtype) | {"name": node.target}
            # A convolution's weights lie with their channels last, which is the faster order on the CPU.
            weights.append((values.movedim(1, -1) if values.dim() == 4 else values).detach().flatten().float())
        else:
            keywords = {key: encoded(value) for key, value in node.kwargs.items() if key not in _IGNORED_KEYWORDS}
            program.append([_name_of(node.target), encoded(node.args), keywords])
            references[node] = {"result": len(program)}
    return Frozen(program, torch.cat(weights))


def _name_of(target: Any) -> str:
    if target in _ON_NUMBERS.values():
        return _ON_NUMBERS_PREFIX + target.__name__
    name, _, _overload = target.__name__.partition(".")
    return name


def thaw(program: list[Any]) -> nn.Module:
    """Build a module from a program. It takes the input and the flat weights, and TorchScript can compile it."""
    graph = fx.Graph()
    x = graph.placeholder("x")
    weights = graph.placeholder("weights")
    results = [x]

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [decoded(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "result" in value:
            return results[value["result"]]
        if "weights" in value:
            return _part_of(fx.Proxy(weights), value).node
        if "device" in value:
            return graph.call_function(getattr, (x, "device"))
        return graph.call_function(getattr, (x, "dtype")) if value["dtype"] == "input" else _DTYPES[value["dtype"]]

    for name, arguments, keywords in program:
        if not all(key.isidentifier() for key in keywords):
            raise InputError(f"the network's operation {name!r} has the keywords {list(keywords)}.")
        if name == "_native_batch_norm_legit_no_training":  # torch.vmap has a rule only for its equivalent
            name, arguments = "native_batch_norm", [*arguments[:5], False, *arguments[5:]]
        options = {key: decoded(value) for key, value in keywords.items()}
        if name == "sym_size":  # only the method both compiles in TorchScript and stays symbolic in torch.export
            results.append(graph.call_method("size", tuple(decoded(arguments))))
        else:
            results.append(graph.call_function(_operation(name), tuple(decoded(arguments)), options))
    graph.output(results[-1])
    return fx.GraphModule(nn.Module(), graph, class_name="FrozenNetwork")


def _part_of(weights: Any, reference: dict[str, Any]) -> Any:
    """Cut one tensor from the flat weights, or from a proxy that adds these operations to its graph."""
    shape = [int(side) for side in reference["shape"]]
    part = weights.narrow(0, int(reference["weights"]), math.prod(shape))
    if len(shape) == 4:
        outputs, channels, height, width = shape
        part = part.reshape([outputs, height, width, channels]).movedim(-1, 1)
    else:
        part = part.reshape(shape)
    return part if reference["dtype"] == "input" else part.to(_DTYPES[reference["dtype"]])


def _operation(name: str) -> Any:
    """Return the function that a program means by ``name``. A file gets no other."""
    if name.startswith(_ON_NUMBERS_PREFIX):
        return _ON_NUMBERS[name.removeprefix(_ON_NUMBERS_PREFIX)]
    if name == "view":  # the recorded strides need not hold
        return torch.ops.aten.reshape
    function = getattr(torch.ops.aten, name, None)
    overloads = [getattr(function, overload) for overload in getattr(function, "overloads", list)()]
    is_core = any(torch.Tag.core in overload.tags for overload in overloads)
    if name in _WHOLE + _ALSO or (is_core and "strided" not in name):
        return function
    raise InputError(
        f"the network uses the operation {name!r}, which a model file cannot hold. Choose another network."
    )
