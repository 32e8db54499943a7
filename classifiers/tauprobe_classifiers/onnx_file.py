"""Opens an ONNX file in onnxruntime, and reads from its graph what a session does not tell."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_service import ModelError
from tauprobe_service.errors import describe

_KEEP_VALUES = ("Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Cast")


@dataclass(frozen=True)
class OnnxFile:
    session: Any
    classes: list[Any] | None
    """The labels of the probabilities' columns, if the graph records them."""
    outputs: list[str]
    """The file's output tensors that depend on its inputs."""
    copied_columns: dict[str, tuple[str, int]]
    """The tensor and column that an output seems to copy, by output. The session gives those tensors too."""
    averages_trees: bool
    """Whether its probabilities are sums over trees, with no function applied to them."""
    unread_inputs: frozenset[str]
    external_data: list[str]
    """The files beside it that hold its weights, by relative path."""


def open_onnx(file: Path) -> OnnxFile:
    try:
        import onnx
        import onnxruntime
    except ImportError as error:
        raise ModelError(
            f"{file} is an ONNX model, which needs {error.name}. In tauprobe's clone, run: pip install '.[onnx]'"
        ) from error
    try:
        model = onnx.load(file, format="protobuf", load_external_data=False)
        external = sorted(set(_external_files(model)))
        if outside := [name for name in external if Path(name).is_absolute() or ".." in Path(name).parts]:
            raise ValueError(f"it names {outside[0]}, outside its own folder")
        onnx.load_external_data_for_model(model, str(file.parent))
    except Exception as error:
        raise ModelError(f"{file} is not a complete ONNX model ({describe(error)})") from error
    classes, graph = _classes(model.graph), model.graph
    _remove_zipmap(graph)
    varying, copied = _varying_tensors(graph), _copied_columns(graph)
    declared = [output.name for output in graph.output]
    for source in sorted({source for source, _ in copied.values()}.difference(declared)):
        graph.output.add(name=source)
    settings = onnxruntime.SessionOptions()
    # Several threads would add the trees in an order that depends on the batch's size.
    settings.intra_op_num_threads = 1
    settings.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(model.SerializeToString(), settings, ["CPUExecutionProvider"])
    except Exception as error:
        raise ModelError(
            f"onnxruntime {onnxruntime.__version__} cannot load {file} ({describe(error)}). "
            "Upgrade onnxruntime, or export the model again with a lower opset."
        ) from error
    trees = [node for node in graph.node if node.op_type == "TreeEnsembleClassifier"]
    transforms = {field.s for node in trees for field in node.attribute if field.name == "post_transform"}
    unread = {each.name for each in graph.input} - set(_names_read(graph))
    tensors = {each.name for each in session.get_outputs() if each.type.startswith("tensor")}
    return OnnxFile(
        session,
        classes,
        outputs=[name for name in declared if name in varying and name in tensors],
        copied_columns={name: origin for name, origin in copied.items() if origin[0] in varying},
        averages_trees=bool(trees) and transforms <= {b"NONE"},
        unread_inputs=frozenset(unread),
        external_data=external,
    )


def stored_numbers(file: Path) -> Iterator[NDArray[Any]]:
    """The graph's initializers and its nodes' lists of floats, without any weights that lie in other files."""
    import onnx

    graph = onnx.load(file, format="protobuf", load_external_data=False).graph
    for tensor in graph.initializer:
        if not tensor.external_data:
            yield onnx.numpy_helper.to_array(tensor)
    for node in graph.node:
        yield from (np.array(field.floats) for field in node.attribute if field.floats)


def _external_files(message: Any) -> Iterator[str]:
    """Tensors may lie anywhere: among the initializers, in attributes, in subgraphs and in functions."""
    for field, value in message.ListFields():
        if field.name == "external_data":
            yield from (entry.value for entry in value if entry.key == "location")
        elif field.message_type is not None:
            for part in [value] if hasattr(value, "ListFields") else value:
                yield from _external_files(part)


def _names_read(graph: Any) -> Iterator[str]:
    yield from (output.name for output in graph.output)
    for node in graph.node:
        yield from _names_read_by(node)


def _names_read_by(node: Any) -> Iterator[str]:
    yield from node.input
    for field in node.attribute:
        for subgraph in (field.g, *field.graphs):
            yield from _names_read(subgraph)


def _varying_tensors(graph: Any) -> set[str]:
    """The tensors that depend on the inputs. A list of the class labels, which some exports give, does not."""
    varying = {each.name for each in graph.input} - {each.name for each in graph.initializer}
    for node in graph.node:
        if varying.intersection(_names_read_by(node)):
            varying.update(filter(None, node.output))
    return varying


def _copied_columns(graph: Any) -> dict[str, tuple[str, int]]:
    """Follows each output back to a node that picks from a tensor, and gives that tensor and the index."""
    from onnx import numpy_helper

    makers = {name: node for node in graph.node for name in node.output}
    constants = {each.name: each for each in graph.initializer} | {
        node.output[0]: field.t
        for node in graph.node
        for field in node.attribute
        if node.op_type == "Constant" and field.name == "value"
    }
    found = {}
    for output in graph.output:
        name = output.name
        while name in makers and makers[name].op_type in _KEEP_VALUES:
            name = makers[name].input[0]
        if (node := makers.get(name)) is None:
            continue
        indices: list[int] = []
        if node.op_type == "Split":
            indices = [list(node.output).index(name)]
        elif node.op_type in ("Slice", "Gather", "ArrayFeatureExtractor"):
            # Before opset 10, the start of a Slice is an attribute.
            indices = [start for field in node.attribute if field.name == "starts" for start in field.ints]
            if len(node.input) > 1 and node.input[1] in constants:
                indices = numpy_helper.to_array(constants[node.input[1]]).ravel().tolist()
        if indices:
            # A Slice of both axes has the rows first.
            found[output.name] = node.input[0], int(indices[-1])
    return found


def _classes(graph: Any) -> list[Any] | None:
    """The class labels of the last node that has any: a ZipMap, a classifier, or a lookup in a constant."""
    from onnx import numpy_helper

    constants = {each.name: each for each in graph.initializer}
    for node in reversed(graph.node):
        for field in node.attribute:
            if field.name.startswith("classlabels_") and (field.ints or field.strings):
                return list(field.ints) or [label.decode() for label in field.strings]
        if node.op_type == "ArrayFeatureExtractor" and node.input[0] in constants:
            return list(numpy_helper.to_array(constants[node.input[0]]).ravel().tolist())
    return None


def _remove_zipmap(graph: Any) -> None:
    """ZipMap makes a dictionary for each object, which takes far longer than most models do."""
    outputs = {output.name: output for output in graph.output}
    for node in graph.node:
        if node.op_type == "ZipMap" and node.output[0] in outputs:
            node.op_type, node.domain = "Identity", ""
            node.ClearField("attribute")
            outputs[node.output[0]].ClearField("type")
