"""Which blocks go into one function.

Python has no goto, so a function holds a tree: each branch has its own copy of what follows it.
A path that comes back to the root loops inside the function, and any other leaves it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..compiler.frontend import Frontend
from ..compiler.ir import INTERPRET, MAX_REACH, Block, Label, Load

# These keep one compile to a few milliseconds.
_MAX_WEIGHT = 140
_MAX_WEIGHT_OFF_LOOP = 40
_MAX_PASSES = 4
# The most stack values, and the most cells, that a loop carries in variables.
_MAX_CARRIED = 4


@dataclass(slots=True)
class Node:
    """One copy of a block in a function's tree."""

    block: Block
    path: tuple[Label, ...]
    """The labels from the root to here."""
    steps: int
    """From the root to the end of this block."""
    held: int
    """The stack values held in variables on entering this block."""
    children: dict[Label, Node] = field(default_factory=dict)

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children.values():
            yield from child.walk()

    @property
    def weight(self) -> int:
        """Roughly the lines of Python that its block makes."""
        block = self.block
        ways_out = len(block.targets) + block.exits + bool(block.output)
        return len(block.ops) + ways_out * (2 + (self.held + block.height) // 3)

    @property
    def loops(self) -> bool:
        """Whether it can go straight back to the root."""
        return self.path[0] in self.block.targets


def grow_tree(frontend: Frontend, entry: int) -> Node | None:
    """Build the tree at `entry`. None if there is nothing to compile, or each attempt finds more written
    cells.
    """
    # A later block may write a cell that an earlier one assumed to be constant. The tree is then built
    # again.
    for _ in range(_MAX_PASSES):
        root = _grow(frontend, Label(entry))
        if all(frontend.is_current(node.block) for node in root.walk()):
            return root if any(node.steps for node in root.walk()) else None
    return None


def _grow(frontend: Frontend, entry: Label) -> Node:
    block = frontend.block(entry)
    root = Node(block, (entry,), block.steps, 0)
    weight = root.weight
    queue = deque([root])
    while queue:
        node = queue.popleft()
        for label in node.block.targets:
            # A root that only branches on a volatile cell executes no step, so it needs its children.
            needed = node.steps == 0
            if label.kind == INTERPRET or label in node.path or (weight >= _MAX_WEIGHT and not needed):
                continue
            block = frontend.block(label)
            # A loop of one block is better off as a function of its own.
            if node.steps + block.steps > MAX_REACH or label in block.targets:
                continue
            held = max(node.held - node.block.pops, 0) + len(node.block.stack)
            child = Node(block, (*node.path, label), node.steps + block.steps, held)
            if needed or weight + child.weight <= _MAX_WEIGHT:
                weight += child.weight
                node.children[label] = child
                queue.append(child)
    _prune(root)
    return root


def _prune(root: Node) -> None:
    """Keep every path that loops, but few of the others: most of them are seldom taken."""
    weight = 0
    queue = deque([root])
    while queue:
        node = queue.popleft()
        for label, child in list(node.children.items()):
            if node.steps and not any(below.loops for below in child.walk()):
                if weight >= _MAX_WEIGHT_OFF_LOOP:
                    del node.children[label]
                    continue
                weight += child.weight
            queue.append(child)


def count_carried(root: Node) -> int:
    """How many values every way round the loop both takes from the stack and leaves on it."""
    counts = []
    pending = [(root, 0, 0)]
    while pending:
        node, taken, held = pending.pop()
        taken += max(node.block.pops - held, 0)
        held = max(held - node.block.pops, 0) + len(node.block.stack)
        if node.loops:
            counts.append(min(taken, held, _MAX_CARRIED))
        pending += [(child, taken, held) for child in node.children.values()]
    return min(counts, default=0)


def loop_cells(root: Node) -> list[int]:
    """The cells that the shortest way round the loop reads at constant positions."""
    last = min((node for node in root.walk() if node.loops), key=lambda node: node.steps, default=None)
    if last is None:
        return []
    blocks = [node.block for node in root.walk() if node.path == last.path[: len(node.path)]]
    cells = dict.fromkeys(op.cell for block in blocks for op in block.ops if isinstance(op, Load))
    return list(cells)[:_MAX_CARRIED]
