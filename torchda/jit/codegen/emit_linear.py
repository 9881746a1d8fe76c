"""Write a linear map in few instructions, and in an order that keeps few values in registers.

``AcrossMembers`` uses this for tangents and adjoints, in place of the plain ``Emitter``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from torchda.jit.codegen.emit import Emitter, Place
from torchda.jit.llvm import Value

#: The stages of a stencil that one pass over the state takes on. More would spill registers.
STAGES = 2
#: The constant factors that are carried along instead of applied. Others might overflow.
_SMALLEST, _LARGEST = 1e-6, 1e6
_SIGNS = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,)}

#: A node and the constant that multiplies it.
Multiple = tuple[int, float]


class LinearEmitter(Emitter):
    """Passes every value to its users at once, and adds up terms in the order that they come.

    A value's register is then free at once, and only partial sums stay live: three for each stage
    of Lorenz-96. A node is held as a constant times a value, so that most constants end up in
    fused multiply-adds. This reassociates, which is harmless in a derivative but not in a model.
    """

    #: Each node's operands, with nested sums flattened. An input or a constant has none.
    _terms: dict[int, list[Multiple]]
    #: The nodes that are the sum of their terms.
    _sums: set[int]
    #: Who reads each node that is computed, and by which factor.
    _users: dict[int, list[Multiple]]
    #: The constant by which a node's value must still be multiplied.
    _scale: dict[int, float]
    #: The most stencils, or sums of three or more computed terms, on a path to each node.
    _stage: dict[int, int]
    _missing_operands: dict[int, int]

    def write(self, targets: Sequence[tuple[int, Place]]) -> None:
        for node, place in targets:
            self._targets.setdefault(node, []).append(place)
        self._plan(self.graph.needed(self._targets, self.stored))
        self._partial_sums: dict[int, Value] = {}
        self._negated: set[int] = set()
        self._computed: dict[int, Value] = {}
        self._delivered: set[int] = set()
        last = max(self._stage.values(), default=0)
        for stage in range(STAGES, last + STAGES + 1, STAGES):
            seen: set[int] = set()
            for node, _ in targets:
                self._pull(node, stage, seen)

    def _direct_terms(self, node: int) -> list[Multiple]:
        """Return a node as a sum of its operands times constants, if it is one."""
        operation, operands = self.graph.nodes[node][0], self._operands(node)
        if not operands:
            return []
        if operation in _SIGNS:
            return list(zip(operands, _SIGNS[operation], strict=True))
        if operation == "mul":
            for a, b in (operands, operands[::-1]):
                if (factor := self.graph.number(a)) and _SMALLEST < abs(factor) < _LARGEST:
                    return [(b, factor)]
        return []

    def _plan(self, order: list[int]) -> None:
        """Flatten nested sums, and give each node its terms, users, constant and stage."""
        uses = Counter(a for node in order for a in self._operands(node))
        direct = {node: terms for node in order if (terms := self._direct_terms(node))}

        def flattened(terms: list[Multiple], sums: bool) -> Iterator[Multiple]:
            """Look through multiples, and if asked through sums that have no other use."""
            stack = [(node, factor, sums) for node, factor in reversed(terms)]
            while stack:
                node, factor, alone = stack.pop()
                alone = alone and uses[node] == 1 and node not in self._targets
                if node in direct and (alone or len(direct[node]) == 1):
                    stack += [(a, factor * f, alone) for a, f in reversed(direct[node])]
                else:
                    yield node, factor

        self._terms = {}
        stack = list(self._targets)
        while stack:
            node = stack.pop()
            if node not in self._terms:
                terms = direct.get(node) or [(a, 1.0) for a in self._operands(node)]
                self._terms[node] = list(flattened(terms, node in direct))
                stack += [a for a, _ in self._terms[node]]
        self._sums = self._terms.keys() & direct.keys()
        self._users = {node: [] for node in self._terms}
        self._scale, self._stage, self._missing_operands = {}, {}, {}
        for node in sorted(self._terms):
            self._connect(node)

    def _connect(self, node: int) -> None:
        """Choose a node's constant, and note what it waits for. Inputs are read at each use."""
        terms = self._terms[node] = [(a, f * self._scale[a]) for a, f in self._terms[node]]
        computed = [a for a, _ in terms if self._terms[a]]
        scale = 1.0
        if node in self._sums:  # that of its first input, or else of its first term
            scale = min(terms, key=lambda term: bool(self._terms[term[0]]))[1]
        elif terms and self.graph.nodes[node][0] == "mul":
            scale = terms[0][1] * terms[1][1]
        free = node not in self._targets and _SMALLEST < abs(scale) < _LARGEST
        self._scale[node] = scale if free else 1.0
        stencil = node in self._sums and len(computed) > 2
        self._stage[node] = max((self._stage[a] for a in computed), default=0) + stencil
        self._missing_operands[node] = len(computed)
        for a, factor in terms:
            if self._terms[a]:
                self._users[a].append((node, factor))

    def _read(self, node: int) -> Value:
        if self._terms[node]:
            return self._computed[node]
        self._values[node] = self._emit(node)
        return self._number(node)

    def _add(self, node: int, value: Value, factor: float) -> None:
        """Add a term to a partial sum, which is kept negated while all its terms are negative."""
        factor /= self._scale[node]
        term = value if abs(factor) == 1 else value * abs(factor)
        if node not in self._partial_sums:
            self._partial_sums[node] = term
            if factor < 0:
                self._negated.add(node)
        elif (node in self._negated) == (factor < 0):
            self._partial_sums[node] += term
        else:
            total = self._partial_sums[node]
            self._partial_sums[node] = total - term if factor < 0 else term - total
            self._negated.discard(node)

    def _begin(self, node: int) -> None:
        """Start a sum with its terms that are inputs."""
        if node not in self._partial_sums:
            for a, factor in self._terms[node]:
                if not self._terms[a]:
                    self._add(node, self._read(a), factor)

    def _compute(self, node: int) -> Value:
        terms = self._terms[node]
        if not terms:
            return self._read(node)
        if node in self._sums:
            self._begin(node)
            total = self._partial_sums.pop(node)
            return -total if node in self._negated else total
        if self.graph.nodes[node][0] == "mul":
            factor = terms[0][1] * terms[1][1] / self._scale[node]
            product = self._read(terms[0][0]) * self._read(terms[1][0])
            return product if factor == 1 else product * factor
        for operand, (a, factor) in zip(self._operands(node), terms, strict=True):
            self._values[operand] = self._read(a) if factor == 1 else self._read(a) * factor
        self._values[node] = self._emit(node)
        return self._number(node)

    def _push(self, first: int, stage: int) -> None:
        """Compute a node and all that it completes. The last stage is held for the next pass."""
        ready = [first]
        while ready:
            node = ready.pop()
            if node not in self._computed and self._stage[node] <= stage:
                self._computed[node] = self._compute(node)
                for array, position in self._targets.get(node, ()):
                    array[position] = self._computed[node]
            if self._stage[node] >= stage:
                continue
            self._delivered.add(node)
            for user, factor in self._users[node]:
                if user in self._sums:
                    self._begin(user)
                    self._add(user, self._computed[node], factor)
                self._missing_operands[user] -= 1
                if not self._missing_operands[user]:
                    ready.append(user)

    def _pull(self, output: int, stage: int, seen: set[int]) -> None:
        """Compute, depth first, what an output needs up to this stage."""
        stack = [output]
        while stack:
            node = stack[-1]
            if node in seen or node in self._delivered:
                stack.pop()
                continue
            operands = (a for a, _ in self._terms[node] if self._terms[a])
            missing = sorted(a for a in operands if a not in seen and a not in self._delivered)
            stack += missing
            if not missing:
                seen.add(stack.pop())
                if not self._missing_operands[node]:
                    self._push(node, stage)
