"""Which blocks go into one function, and what can be known of them before they run."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator

from ..compiler.frontend import Frontend
from ..compiler.ir import INTERPRET, MAX_REACH, Block, Label

# This keeps one optimizing compile to about a tenth of a second.
MAX_WEIGHT = 1500
_BLOCK_WEIGHT = 5
_STEPS_PER_WEIGHT = 32  # blanks cost nothing to compile, but they have to be walked
_MAX_PASSES = 4
# The most stack values that pass from block to block in registers.
MAX_CARRIED = 4


class Region:
    """The control-flow graph of one native function, with its use of registers and its budget checks."""

    def __init__(self, blocks: dict[Label, Block], depth: int) -> None:
        """The first block is the root. `depth` is how deep the stack has been seen to be there."""
        self.blocks = blocks
        self.root = next(iter(blocks))
        self._next = {label: [to for to in block.targets if to in blocks] for label, block in blocks.items()}
        self.carried = self._count_carried(depth)
        self.checkpoints = self._place_checkpoints()
        # The deepest that any block takes the stack, above the part that is in memory.
        self.peak = max(self.carried[label] + block.height for label, block in blocks.items())

    def left_by(self, label: Label) -> int:
        """The values in registers at the end of a block."""
        block = self.blocks[label]
        return max(self.carried[label] - block.pops, 0) + len(block.stack)

    def spills(self, label: Label) -> bool:
        return any(self.left_by(label) > self.carried[to] for to in self._next[label])

    def _count_carried(self, depth: int) -> dict[Label, int]:
        """For each block, how many values every way into it can hand over."""
        self.carried = carried = dict.fromkeys(self.blocks, MAX_CARRIED)
        carried[self.root] = min(depth, self.blocks[self.root].pops, MAX_CARRIED)
        pending = deque(self.blocks)
        while pending:
            label = pending.popleft()
            left = self.left_by(label)
            for to in self._next[label]:
                if left < carried[to]:
                    carried[to] = left
                    pending.append(to)
        return carried

    def _place_checkpoints(self) -> dict[Label, int]:
        """Where the budget is checked, each with the most steps that can run before the next check.

        Every loop has one. They are also the function's entries.
        """
        heads, reach, seen = {self.root}, dict[Label, int](), {self.root}
        path = [(self.root, iter(self._next[self.root]))]
        while path:
            label, onward = path[-1]
            to = next(onward, None)
            if to is None:
                path.pop()
                steps = self.blocks[label].steps
                heads.update(to for to in self._next[label] if steps + reach.get(to, 0) > MAX_REACH)
                reach[label] = steps + max(
                    (reach[to] for to in self._next[label] if to not in heads), default=0
                )
            elif to not in seen:
                seen.add(to)
                path.append((to, iter(self._next[to])))
            elif to not in reach:  # it is on the path, so this closes a loop
                heads.add(to)
        return {label: reach[label] for label in self.blocks if label in heads}


def discover(frontend: Frontend, entry: int, depth: int) -> Generator[None, None, Region | None]:
    """Gather the blocks nearest to `entry`, pausing after each. None if there is nothing to compile."""
    # A later block may write a cell that an earlier one assumed to be constant. The search then starts
    # again.
    for _ in range(_MAX_PASSES):
        blocks: dict[Label, Block] = {}
        queue, weight = deque([Label(entry)]), 0
        while queue and weight < MAX_WEIGHT:
            label = queue.popleft()
            if label.kind != INTERPRET and label not in blocks:
                block = blocks[label] = frontend.block(label)
                weight += len(block.ops) + len(block.stack) + block.exits * block.height // 2 + _BLOCK_WEIGHT
                weight += block.steps // _STEPS_PER_WEIGHT
                queue += block.targets
                yield
        if all(map(frontend.is_current, blocks.values())):
            return Region(blocks, depth) if any(block.steps for block in blocks.values()) else None
    return None
