"""Graphs on disk, beside the compiled code, so that a step is translated only once."""

import functools
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdse._config import cache
from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Program
from jaxdse.accelerate.scalars.digests import digest
from jaxdse.accelerate.scalars.graph import Batch, Graph, Nodes
from jaxdse.accelerate.scalars.interpreter import Translation, translate

_MOST_NODES = 2_000_000  # a larger graph would push too much else out of the cache


def translated(program: Program, most_operands: int) -> Translation:
    """What `translate` returns, from the cache if it is there."""
    store = cache.current()
    key = attempt(_key, program, most_operands) if store and not program.jaxpr.effects else None
    if store is None or key is None:
        return translate(program, most_operands)
    if (entry := store.get(key)) and (kept := attempt(_decoded, entry, program)):
        return kept
    translation = translate(program, most_operands)
    if translation.graph.size <= _MOST_NODES:
        store.put(key, _encoded(translation))
    return translation


def _key(program: Program, most_operands: int) -> str:
    return f"graph-{_translator()}-{most_operands}-{digest(program)}"


@functools.cache
def _translator() -> str:
    """A digest of the code that makes graphs, and so a version of their format."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "jaxprs.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _encoded(translation: Translation) -> bytes:
    graph, inputs, outputs = translation
    tables = [table for batch in graph.batches for table in (batch.results, batch.operands)]
    arrays = [
        np.array(graph.size),
        graph.bits(~np.arange(graph.constant_count)),
        np.array([batch.operation for batch in graph.batches], bytes),
        np.array([table.shape for table in tables], np.int32),
        np.concatenate([np.zeros(0), *tables], axis=None, dtype=np.int32, casting="unsafe"),
        *inputs,
        *outputs,
    ]
    file = io.BytesIO()
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _decoded(entry: bytes, program: Program) -> Translation:
    file = io.BytesIO(entry)

    def arrays(count: int) -> list[np.ndarray]:
        return [np.load(file, allow_pickle=False) for _ in range(count)]

    size, bits, operations, shapes, nodes = arrays(5)
    tables = _tables(nodes.astype(np.intp), shapes.tolist())
    batches = map(Batch, operations.astype(str).tolist(), tables[::2], tables[1::2])
    graph = Graph.finished(list(batches), int(size), bits)
    return Translation(graph, arrays(len(program.arguments)), arrays(len(program.jaxpr.outvars)))


def _tables(nodes: Nodes, shapes: Sequence[tuple[int, int]]) -> list[Nodes]:
    tables, first = [], 0
    for rows, columns in shapes:
        tables.append(nodes[first : first + rows * columns].reshape(rows, columns))
        first += rows * columns
    return tables
