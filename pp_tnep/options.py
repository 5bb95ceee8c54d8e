"""The option objects of `plan` and `evaluate`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd

ElementValues = Mapping[int, float]
"""Values by element index: a dict or a pandas Series."""

Element = tuple[str, int]
"""A table's name and an index in it, such as `("line", 7)` or `("tnep_candidate", 2)`."""

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "dcline", "tnep_candidate")
GROUP = "group"
"""In place of a table's name: an outage of several elements."""

OUTAGE_TABLES = (*BRANCH_TABLES, "gen", "sgen", "ext_grid")

# The fields of `Scenario` and `Stage` that go by element, with the table that each refers to.
SCALES = {"load_scale": "load", "gen_scale": "gen", "sgen_scale": "sgen"}
RATING_SCALES = {"rating_scale": "line", "candidate_scale": "tnep_candidate"}
FACTORS = SCALES | RATING_SCALES
STAGE_VALUES = {"load_mw": "load", "gen_mw": "gen", "gen_max_mw": "gen", "sgen_mw": "sgen"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Profiles:
    """Time series that every stage must serve, step by step. All share one index, which names the steps.

    A table has a row for each step and a column for each element index. An element without a column keeps the net's
    value. Values stand in place of the net's `p_mw` or `q_mvar`, so its `scaling` still applies.

    Attributes:
        load_mw, load_mvar: without `load_mvar`, a load keeps its power factor.
        sgen_mw: with redispatch, the most that a static generator can give.
        gen_mw: set points. With redispatch, a generator may leave them within its limits.
        gen_max_mw: what each generator has available, in place of its `max_p_mw`.
        gen_min_mw, sgen_min_mw: what each must give, in place of its `min_p_mw`.
        storage_mw, dcline_mw: fixed schedules, with pandapower's signs.
        load_scale, sgen_scale, gen_scale: factors on `load_mw`, `sgen_mw` and `gen_mw`, or on the net's values where
            those have none. A Series applies to every element of the table.
        rating_scale: factors on the lines' thermal ratings. A Series applies to every line, new ones too.
        candidate_scale: factors by candidate, on a circuit's rating or on what a plant has available.
        hours: the hours a year that each step stands for. None reads its length from a time index, and is otherwise 1.
            Stores take a step's length from the times, if there are any.
    """

    load_mw: pd.DataFrame | None = None
    sgen_mw: pd.DataFrame | None = None
    gen_mw: pd.DataFrame | None = None
    gen_max_mw: pd.DataFrame | None = None
    gen_min_mw: pd.DataFrame | None = None
    sgen_min_mw: pd.DataFrame | None = None
    load_mvar: pd.DataFrame | None = None
    storage_mw: pd.DataFrame | None = None
    dcline_mw: pd.DataFrame | None = None
    load_scale: pd.DataFrame | pd.Series | None = None
    sgen_scale: pd.DataFrame | pd.Series | None = None
    gen_scale: pd.DataFrame | pd.Series | None = None
    rating_scale: pd.DataFrame | pd.Series | None = None
    candidate_scale: pd.DataFrame | pd.Series | None = None
    hours: float | pd.Series | None = None


# The tables of `Profiles`, with the table of the net that their columns refer to.
PROFILE_TABLES = {
    "load_mw": "load",
    "sgen_mw": "sgen",
    "gen_mw": "gen",
    "gen_max_mw": "gen",
    "gen_min_mw": "gen",
    "sgen_min_mw": "sgen",
    "load_mvar": "load",
    "storage_mw": "storage",
    "dcline_mw": "dcline",
    **FACTORS,
}


@dataclass(frozen=True)
class Stage:
    """One period of a multistage study.

    Attributes:
        discount: multiplies all that the stage costs; see `discount_factor`.
        load_scale: multiplies every load's P and Q.
        gen_scale: multiplies the set point and limits of every `gen` and `ext_grid`.
        sgen_scale: the same for static generators, as one factor or by index. Without it, they follow `gen_scale`.
        load_mw, gen_mw, gen_max_mw, sgen_mw: values by element index, which stand in place of the scaled ones.
            A load keeps its power factor, and a static generator's value is also its maximum.
        years: how long its operating costs run; None takes `Costs.years`.
        budget: the most that the stage may invest, undiscounted.
        profiles: the stage's own time series, in place of the study's profiles or scenarios. The scales still apply.
    """

    name: str
    discount: float = 1.0
    load_scale: float = 1.0
    gen_scale: float = 1.0
    _: KW_ONLY
    sgen_scale: float | ElementValues | None = None
    load_mw: ElementValues | None = None
    gen_mw: ElementValues | None = None
    gen_max_mw: ElementValues | None = None
    sgen_mw: ElementValues | None = None
    years: float | None = None
    budget: float | None = None
    profiles: Profiles | None = None


@dataclass(frozen=True)
class Scenario:
    """A pattern of load and generation that every stage must serve, for `hours` a year.

    A scale is one factor, or factors by index of `net.load`, `net.gen` and `net.sgen`; it multiplies the stage's
    values. Without `sgen_scale`, static generators follow `gen_scale` where that is one factor.
    `rating_scale` goes by index of `net.line` and `candidate_scale` by candidate, as in `Profiles`.
    """

    name: str
    hours: float = 1.0
    load_scale: float | ElementValues = 1.0
    gen_scale: float | ElementValues = 1.0
    _: KW_ONLY
    sgen_scale: float | ElementValues | None = None
    rating_scale: float | ElementValues = 1.0
    candidate_scale: float | ElementValues = 1.0


Criterion = Literal["expected", "regret"]


@dataclass(frozen=True)
class Future:
    """One way in which things may turn out, for `plan_futures`. What it leaves out is taken from the study.

    Attributes:
        stages: the first is that in which all futures build the same.
        probability: a weight; those of all futures are scaled to sum to 1.
        scenarios, profiles: either stands in place of both of the study's.
    """

    name: str
    stages: Sequence[Stage] | None = None
    probability: float = 1.0
    _: KW_ONLY
    scenarios: Sequence[Scenario] | None = None
    profiles: Profiles | None = None


@dataclass(frozen=True, kw_only=True)
class Costs:
    """What operation adds to the objective. Nothing is priced by default.

    Attributes:
        losses_per_mwh: the price of losses.
        loss_factor: mean losses over the losses of the modelled state.
        shed_per_mwh: the price of unserved energy. With it, shedding is a choice, unless `shed_tolerance_mw` caps it.
        generation: whether to price generation from `net.poly_cost` and `net.pwl_cost`.
        curtailment_per_mwh: the price of what controllable static generators leave of their maximum.
        hours: hours a year of a study without scenarios.
        years: years of operation in a stage that names none.
        cost_unit: one unit of candidate cost in the currency of the prices: 1e6 for costs in M$ and prices in $.
    """

    losses_per_mwh: float = 0.0
    loss_factor: float = 1.0
    shed_per_mwh: float = 0.0
    generation: bool = False
    curtailment_per_mwh: float = 0.0
    hours: float = 8760.0
    years: float = 1.0
    cost_unit: float = 1.0


@dataclass(frozen=True, kw_only=True)
class OutageOptions:
    """The N-1 criterion.

    Attributes:
        outages: the elements that may fail; None for every branch, built ones included.
        exempt: elements that never fail, or "incurable" for those whose outage no candidate can cure.
        generators: whether each generator may fail as well.
        emergency_rating: a factor on the ratings after an outage, or "rate_b" or "rate_c".
        preventive: whether one dispatch must serve every branch outage, with no redispatch after it.
        redispatch_limit_mw: the most by which the units may rise in all after a branch outage, and fall.
        groups: by name, elements that fail together, each with all its circuits. They come on top of `outages`.
        n_minus_1_1: elements of which any two may fail, one after the other, with time to redispatch in between.
        storage_hours: for how long a store must be able to keep up what it gives or takes after an outage, from the
            energy that it holds. None is the length of the step, and with 0 only its power limits it.
    """

    outages: Sequence[Element] | None = None
    exempt: Sequence[Element] | str = ()
    generators: bool = False
    emergency_rating: float | str = 1.0
    preventive: bool = False
    redispatch_limit_mw: float | None = None
    groups: Mapping[str, Sequence[Element]] | None = None
    n_minus_1_1: Sequence[Element] = ()
    storage_hours: float | None = None

    @property
    def ties_dispatch(self) -> bool:
        """Whether the dispatch after a branch outage depends on that before it."""
        return bool(self.preventive) or self.redispatch_limit_mw not in (None, math.inf)


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """The keywords that `plan` and `evaluate` share: what a plan must do, not how it is searched for."""

    losses: bool | Literal["two_phase"] = True
    stages: Sequence[Stage] | None = None
    scenarios: Sequence[Scenario] | None = None
    profiles: Profiles | None = None
    redispatch: bool = True
    distributed_slack: bool = False
    shed_tolerance_mw: float | None = None
    costs: Costs | None = None
    n_minus_1: bool | OutageOptions = False

    @property
    def all_stages(self) -> Sequence[Stage]:
        return self.stages or [Stage("base")]

    @property
    def all_scenarios(self) -> Sequence[Scenario]:
        return self.scenarios or [Scenario("base", self.prices.hours)]

    @property
    def prices(self) -> Costs:
        return self.costs or Costs()

    @property
    def outage_options(self) -> OutageOptions | None:
        if isinstance(self.n_minus_1, OutageOptions):
            return self.n_minus_1
        return OutageOptions() if self.n_minus_1 else None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> StudyOptions:
        """Those of a function's arguments that are options of the study."""
        return cls(**{option.name: arguments[option.name] for option in fields(cls) if option.name in arguments})

    def years(self, stage: Stage) -> float:
        return self.prices.years if stage.years is None else stage.years


def discount_factor(rate: float, years: float, convention: Literal["finance", "paper"] = "finance") -> float:
    """What one unit of money, spent `years` after the base year, is worth in the base year.

    Args:
        rate: per year, such as 0.1 for 10 %.
        convention: "finance" is `(1 + rate) ** -years`; "paper" is `(1 - rate) ** years`, as in Huanca and
            Gallego (2021).
    """
    from .errors import InputError  # it loads pandapower, which the option objects do not need

    if convention not in ("finance", "paper"):
        raise InputError(f"convention must be 'finance' or 'paper', not {convention!r}")
    if not -1 < rate < 1:
        raise InputError(f"rate is a fraction per year, such as 0.1 for 10 %, not {rate!r}")
    return (1 + rate) ** -years if convention == "finance" else (1 - rate) ** years
