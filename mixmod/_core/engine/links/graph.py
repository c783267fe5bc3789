"""The cannot-link graph: choose a method for each connected part once, then solve at every E-step."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mixmod._core.engine.links.approximate import Tangled
from mixmod._core.engine.links.branches import Branches
from mixmod._core.engine.links.choices import Solver, choose, total
from mixmod._core.engine.links.colouring import Inadmissible, heavy_clique
from mixmod._core.engine.links.elimination import Elimination, Neighbours, eliminate
from mixmod._core.engine.links.exclusive import Exclusive, TwoSided, recursion_cells
from mixmod._core.engine.responsibilities import Rule

#: The most table cells that one E-step spends on exact answers for cores.
EXACT_CELLS = 2**23
#: Of those, the most for eliminating one core: so many, and so many more for each of its blocks.
_CORE_CELLS, _BLOCK_CELLS = 2**18, 2**12


class Graph:
    """Blocks and the edges between them. Raises `Inadmissible` if it can tell that no assignment exists.

    Trees, and the branches that hang from any part, are always solved exactly. What is left of a part, its
    *core*, goes to the cheapest exact method, or if none is affordable to an approximate one.

    Args:
        edges: (E, 2) pairs of different blocks.
        allowed: (B, K) the clusters that known labels leave open to each block.
    """

    def __init__(self, edges: np.ndarray, allowed: np.ndarray) -> None:
        n_blocks, self.n_components = allowed.shape
        self.allowed = allowed
        self.neighbours: Neighbours = {block: set() for block in np.unique(edges).tolist()}
        for first, second in edges.tolist():
            self.neighbours[first].add(second)
            self.neighbours[second].add(first)
        self._matrix = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(n_blocks, n_blocks))
        self._parts = csgraph.connected_components(self._matrix, directed=False)[1]
        self.solvers: list[Solver] = []
        #: The blocks of cores that are solved approximately: mutually exclusive ones, and others.
        self.crowded: list[int] = []
        self.tangled: list[int] = []
        peeled, left = eliminate(self.neighbours, self.neighbours, widest=1)
        self._branches = Branches({block: scope.pop() for block, scope in peeled.items() if scope})
        #: Zero where the labels of a block, and of what hangs from it, leave a cluster open, and else -inf.
        self._open = np.where(allowed, 0.0, -np.inf)
        self._branches.collect(self._open, "hard")
        self._elimination = Elimination(self.neighbours, self._plan(left), n_blocks, self.n_components)
        self._slots = [np.searchsorted(self._elimination.roots, solver.blocks) for solver in self.solvers]
        #: The roots that carry a whole part's score, and need no solver.
        self._alone = ~np.isin(self._elimination.roots, list(self._branches.parents))
        for slots in self._slots:
            self._alone[slots] = False
        self._check_labels()

    def solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, float]:
        """Responsibilities (B, K) and the objective. They are admissible even if that is not finite."""
        possible = np.isfinite(scores) & self.allowed
        responsibilities, objective = self._solve(np.where(possible, scores, -np.inf), rule, rng)
        if objective == -np.inf:
            # The data rule out every assignment. Take those that need the fewest impossible blocks.
            worst = -2 * np.abs(scores[possible]).sum() - 1e3
            eased = np.where(possible, scores, np.where(self.allowed, worst, -np.inf))
            responsibilities = self._solve(eased, rule, rng)[0]
        return responsibilities, np.nan if np.isnan(scores).any() else objective

    def _solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, float]:
        # Scores can be millions. Only their differences within a block matter, and these add up precisely.
        best = scores.max(1, keepdims=True)
        scores, objective = scores - np.where(best == -np.inf, 0.0, best), best.sum()
        messages = self._branches.collect(scores, rule)
        tables = self._elimination.collect(scores, rule)
        roots = tables[0]
        at_roots = np.zeros_like(roots)
        at_roots[self._alone] = choose(roots[self._alone], rule, rng)
        objective += total(roots[self._alone], rule).sum()
        for solver, slots in zip(self.solvers, self._slots, strict=True):
            at_roots[slots], objectives = solver.solve(roots[slots], rule, rng)
            objective += objectives.sum()
        responsibilities = self._elimination.spread(tables, at_roots, rule, rng)
        self._branches.spread(scores, messages, responsibilities, rule, rng)
        return responsibilities, float(objective)

    def _plan(self, left: Neighbours) -> Neighbours:
        """Give each core its solver, and return the scopes of the blocks to eliminate."""
        scopes: Neighbours = {}
        cores = defaultdict(list)
        for block in left:
            cores[self._parts[block]].append(block)
        cliques = defaultdict(list)
        budget = EXACT_CELLS
        for core in sorted(cores.values(), key=len):
            if all(len(left[block]) == len(core) - 1 for block in core):
                if len(core) > self.n_components:
                    raise Inadmissible(core)
                cells = recursion_cells(len(core), self.n_components)
                cliques[len(core), cells <= budget].append(core)
            elif self.n_components <= 2:
                self.solvers.append(self._two_sided(core))
                continue
            else:
                affordable = min(budget, _CORE_CELLS + _BLOCK_CELLS * len(core))
                widest = int(np.log(max(affordable, 1)) / np.log(self.n_components)) - 1
                found, stuck = eliminate(left, core, widest)
                cells = sum(self.n_components ** (len(scope) + 1) for scope in found.values())
                if stuck or cells > affordable:
                    self._tangle(left, core)
                    continue
                scopes.update(found)
            budget -= cells if cells <= budget else 0
        for (_, exact), members in cliques.items():
            self.solvers.append(Exclusive(np.array(members), exact))
            self.crowded += [] if exact else np.ravel(members).tolist()
        return scopes

    def _two_sided(self, core: list[int]) -> TwoSided:
        inside = self._matrix[core][:, core]
        sides = csgraph.shortest_path(inside, directed=False, unweighted=True, indices=0) % 2
        first, second = inside.nonzero()
        if self.n_components == 1 or (sides[first] == sides[second]).any():
            raise Inadmissible(core)
        return TwoSided(np.array(core), sides)

    def _tangle(self, left: Neighbours, core: list[int]) -> None:
        clique = heavy_clique(left, {block: 1 + len(left[block]) / len(core) ** 2 for block in core})
        if len(clique) > self.n_components:
            raise Inadmissible(clique)
        self.solvers.append(Tangled(left, np.array(core), self._open == 0))
        self.tangled += core

    def _check_labels(self) -> None:
        """Solve with nothing but the known labels, and blame the first part that has no assignment."""
        roots = self._elimination.collect(self._open, "hard")[0]
        blamed = self._elimination.roots[roots.max(1) == -np.inf].tolist()
        for solver, slots in zip(self.solvers, self._slots, strict=True):
            if not isinstance(solver, Tangled):  # It has made its own search.
                failed = np.atleast_1d(solver.solve(roots[slots], "hard", None)[1]) == -np.inf
                blamed += np.atleast_2d(solver.blocks)[failed, 0].tolist()
        if blamed:
            raise Inadmissible(np.flatnonzero(self._parts == self._parts[blamed[0]]))
