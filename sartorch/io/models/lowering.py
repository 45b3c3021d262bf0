"""Preparing a ``torch.export`` program for the ONNX converter, without tracing it again.

Running an operation with symbolic sizes is slow, and the converter would run the whole program three more times: twice
to decompose the operations that it lacks, and once to promote types. Few operations need to be decomposed, so here each
of those is traced alone, and its graph takes its place. A program for which that is not enough, as it writes into a
view or has subgraphs, still goes through ``run_decompositions``.
"""

import operator
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._dispatch.python import enable_python_dispatcher
from torch.export import ExportedProgram
from torch.fx import Graph, Interpreter, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import map_arg

Decompositions = Mapping[Any, Callable[..., Any]]


class _RecordedValues(Interpreter):
    """Takes each node's value from the trace. It runs only new nodes, and half-precision ones, which get promoted."""

    def run_node(self, node: Node) -> Any:
        value = node.meta.get("val")
        is_known = isinstance(value, Tensor) and value.dtype not in (torch.float16, torch.bfloat16)
        return value if is_known and node.op == "call_function" else super().run_node(node)


def promoting_recorded_values() -> AbstractContextManager[Any]:
    """Have the converter promote types by the trace's values. A torch that lacks this private pass is left alone."""
    try:
        from torch.onnx._internal.fx.passes import type_promotion

        quick = type("Promoter", (type_promotion._TypePromotionInterpreter, _RecordedValues), {})
    except (ImportError, AttributeError):
        return nullcontext()
    return patch.object(type_promotion, "_TypePromotionInterpreter", quick)


def decomposed(program: ExportedProgram, table: Decompositions) -> ExportedProgram:
    """Return a program with no operation that is in ``table`` or works in place. The given one is changed."""
    graph = program.graph
    _replace_all(graph, table)
    in_place = [node for node in graph.nodes if _works_in_place(node)]
    if all(map(_may_work_on_copy, in_place)):
        for node in in_place:
            node.target = _out_of_place(node)
        _replace_all(graph, table)
    for described, output in zip(program.graph_signature.output_specs, graph.output_node().args[0], strict=True):
        described.arg.name = getattr(output, "name", described.arg.name)  # its node may have been replaced
    program.graph_module.recompile()
    if any(node.op == "get_attr" or node.target in table or _works_in_place(node) for node in graph.nodes):
        return ExportedProgram.run_decompositions(program, dict(table))
    return program


def _is_aten(node: Node) -> bool:
    return hasattr(node.target, "_schema")


def _works_in_place(node: Any) -> bool:
    return _is_aten(node) and node.target._schema.is_mutable


def _is_view(node: Any) -> bool:
    """Tell whether the result may share memory with an input that others see. A result in place is checked itself."""
    if not _is_aten(node) or torch.Tag.maybe_aliasing_or_mutating in node.target.tags:
        return True
    return any(each.alias_info is not None and not each.alias_info.is_write for each in node.target._schema.returns)


def _out_of_place(node: Any) -> Any:
    """Return the operation that writes to a new tensor what this one writes to its first argument, or None."""
    name, _, overload = node.target.__name__.partition(".")
    return getattr(getattr(torch.ops.aten, name.removesuffix("_"), None), overload, None) if name[-1] == "_" else None


def _may_work_on_copy(node: Any) -> bool:
    """Tell whether an elementwise operation in place changes a tensor that is seen through its result alone."""
    changed = node.args[0]
    others = [user for user in changed.users if user is not node]
    is_private = not _is_view(changed) and all(user < node and not _is_view(user) for user in others)
    values = [each.meta["val"] for each in node.all_input_nodes]
    types = {each.dtype for each in values if isinstance(each, Tensor)} - {torch.bool}  # a copy would promote several
    is_elementwise = torch.Tag.pointwise in getattr(_out_of_place(node), "tags", ())
    return is_private and len(types) <= 1 and (is_elementwise or node.target is torch.ops.aten.detach_.default)


def _replace_all(graph: Graph, table: Decompositions) -> None:
    """Decompose the operations in ``table``, and those such as ``reshape`` that may or may not make a view."""
    parts: dict[str, Graph] = {}
    for node in [node for node in graph.nodes if _is_aten(node) and not _works_in_place(node)]:
        if not node.all_input_nodes:  # such as `eye`; traced alone, it would not share the program's fake tensors
            continue
        if node.target in table or (_is_view(node) and node.target._can_decompose()):
            if (key := _signature(node)) not in parts:
                parts[key] = _decomposition(node, table)
            if not parts[key].find_nodes(op="get_attr"):  # a constant, which a program holds as an input
                _replace(node, parts[key])


def _signature(node: Node) -> str:
    """Describe all that a node's decomposition depends on: its operation, and the layout of each argument."""

    def layout(argument: Node) -> Any:
        value = argument.meta["val"]
        described = (value.dtype, value.shape, value.stride()) if isinstance(value, Tensor) else value
        return node.all_input_nodes.index(argument), described

    return repr((node.target, map_arg((node.args, node.kwargs), layout)))


def _decomposition(node: Any, table: Decompositions) -> Graph:
    """Trace one node alone, as a graph of its input nodes."""
    inputs = node.all_input_nodes

    def call(*values: Any) -> Any:
        args, kwargs = map_arg((node.args, node.kwargs), dict(zip(inputs, values, strict=True)).__getitem__)
        return node.target(*args, **kwargs)

    with enable_python_dispatcher():  # some decompositions in C++, as that of a resize, would fix the batch size
        part = make_fx(call, dict(table), tracing_mode="fake")(*(each.meta["val"] for each in inputs)).graph
    part.eliminate_dead_code()
    return part


def _replace(node: Any, part: Graph) -> None:
    """Put the graph of a node's decomposition in its place."""
    for each in part.nodes:
        each.meta["nn_module_stack"] = node.meta.get("nn_module_stack", {})  # the converter warns of a node without
    graph = node.graph
    inputs = dict(zip(part.find_nodes(op="placeholder"), node.all_input_nodes, strict=True))
    with graph.inserting_before(node):
        result: Any = graph.graph_copy(part, inputs)
    if isinstance(result, Node):
        node.replace_all_uses_with(result)
    else:
        for user in list(node.users):
            assert user.target is operator.getitem
            user.replace_all_uses_with(result[user.args[1]])
            graph.erase_node(user)
    graph.erase_node(node)
