"""The paper's experiment on the Colombian system: four searches, best cost against time, as one plot."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pp_tnep
from pp_tnep.model.clock import Clock, TimeUp
from pp_tnep.model.problem.study import Plan, Study
from pp_tnep.options import StudyOptions
from pp_tnep.search import solve
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.genetic.cbga import Cbga
from pp_tnep.search.genetic.vgch import Vgch
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions, Milestone, Settings
from pp_tnep.tables.reading.formulation import formulate

SECONDS, SEEDS, BEST_KNOWN = 15, 3, 562.417
ENDLESS = GeneticOptions(max_iterations=10**9, stall_iterations=10**9)
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "convergence.png"


class CbgaAlone(Cbga):
    """Chu and Beasley's steps from random plans, without the constructive heuristic."""

    def populate(self, first: Plan) -> None:
        while len(self.population) < self.options.population:
            self.admit(self.rng.integers(0, 3, first.shape))

    def improve(self, plan: Plan) -> None:
        pass


class Generational(CbgaAlone):
    """Children replace the whole population but its best, however alike they are."""

    def evolve(self, patience: int) -> None:
        while True:
            children = [self.cross(self.select(), self.select()) for _ in range(self.options.population - 1)]
            del self.population[1:]
            for child in children:
                self.mutate(child)
                self.admit(child)

    @property
    def _min_distance(self) -> int:
        return 0


def without_heuristic(kind: type[Cbga]) -> Callable[[Study, int], list[Milestone]]:
    def run(study: Study, seed: int) -> list[Milestone]:
        clock = Clock(SECONDS)
        options = GeneticOptions(max_iterations=10**9, mutation_rate=0.01)  # at 5 %, hardly a child survives
        search = kind(Vgch(Evaluator(study, clock)), Record(clock), options, np.random.default_rng(seed))
        with suppress(TimeUp):
            search.populate(study.candidates.at_least)
            search.evolve(10**9)
        return search.record.history

    return run


SEARCHES = {
    "Generational GA": without_heuristic(Generational),
    "CBGA alone": without_heuristic(CbgaAlone),
    'CBGA with VGCH (method="cbga")': lambda study, seed: (
        solve(study, Settings(method="cbga", genetic=ENDLESS, seed=seed, seconds=SECONDS)).history
    ),
    'Default (method="auto")': lambda study, seed: solve(study, Settings(seed=seed, seconds=SECONDS)).history,
}


def main(picture: Path) -> None:
    study = formulate(pp_tnep.cases.colombia93(), None, StudyOptions(losses=False)).study
    figure, moments = Figure(figsize=(7.5, 4.2), layout="constrained"), np.geomspace(0.05, SECONDS, 300)
    ax = figure.subplots()
    print(f"| Search | Cost after {SECONDS} s, by seed |\n|---|---|")
    for (name, run), colour in zip(SEARCHES.items(), ("#999999", "#E69F00", "#009E73", "#0072B2"), strict=True):
        histories = [run(study, seed) for seed in range(SEEDS)]
        best = np.array(
            [[min((m.objective for m in h if m.seconds <= t), default=np.nan) for t in moments] for h in histories]
        )
        ax.plot(moments, np.median(best, axis=0), color=colour, label=name, drawstyle="steps-post")
        ax.fill_between(moments, best.min(axis=0), best.max(axis=0), color=colour, alpha=0.2, step="post", lw=0)
        print(f"| {name} | {', '.join(f'{cost:.1f}' for cost in best[:, -1])} |")
    ax.axhline(BEST_KNOWN, color="black", lw=0.8, ls="--", label=f"Best known, {BEST_KNOWN}")
    ax.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Cheapest feasible plan, M$")
    ax.set_title(f"colombia93: median and range of {SEEDS} seeds")
    ax.set_yticks([600, 800, 1000, 1500, 2000, 3000, 5000], ["600", "800", "1000", "1500", "2000", "3000", "5000"])
    ax.tick_params(axis="y", which="minor", left=False, labelleft=False)
    ax.legend(frameon=False, loc="upper right")
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else PICTURE)
