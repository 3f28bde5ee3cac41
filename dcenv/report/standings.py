"""Suite 2's standings as sentences, tables and a page. The terminal and the manual show the same ones."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dcenv.evaluation.verdicts import BROKE, GATE_FAILED, GATE_PASSED, exceeds, judged_with_calls
from dcenv.model.colours import COLOURS, INK, MUTED
from dcenv.report.benchmark import TERMS
from dcenv.report.blocks import (
    Answer,
    Block,
    Cell,
    Estimate,
    Estimates,
    Facts,
    Key,
    Notice,
    Section,
    Symbol,
    TableBlock,
    Tabs,
    page,
)
from dcenv.report.scales import linear_scale
from dcenv.report.wording import MISSING, amount, failed_calls, listing, percent, setting, span
from dcenv.scenario.series import counted

Row = dict[Any, Any]
Column = tuple[Cell, Callable[[Row], Cell]]

_RATES = {
    "violation_training": "Training",
    "violation_inference": "Inference",
    "violation_call": "Failed calls",
    "violation_power": "Power",
}
_FIGURES = {"saving": "Money saved", "carbon_saving": "Carbon saved", "regret": "Regret"}
_FACTORS = {"tenth": "a tenth as high", "tenfold": "ten times as high"}
_ON_CALL_DAYS: list[Column] = [
    (Cell("Inference", "on call days"), lambda row: Cell(percent(row["call_day_inference"]))),
    (Cell("Penalty", "on call days"), lambda row: Cell(amount(row["call_day_penalty"]))),
]
_LOOKS = {
    "own": Symbol("this run", COLOURS[1], "D"),
    "ranked": Symbol("ranked", COLOURS[0], "o"),
    "unranked": Symbol("not ranked", MUTED, "s"),
    "hindsight": Symbol("hindsight", INK, "*"),
}


def share(value: float) -> str:
    """A saving or a regret, which may be below 0."""
    return f"{value:z,.1%}".replace("-", "−") if math.isfinite(value) else MISSING


def _with_margin(row: Row, name: str) -> Cell:
    margin = 100 * (row.get(f"{name}_high", math.nan) - row.get(name, math.nan))
    return Cell(share(row.get(name, math.nan)), f"± {margin:.1f}" if margin > 1e-9 else "")


def _saves(row: Row) -> str:
    def part(name: str, what: str, label: str) -> str:
        sign, verb = (1, "saves {} of") if row[name] >= 0 else (-1, "adds {} to")
        interval = span(*map(share, sorted(sign * row[name + end] for end in ("_low", "_high"))))
        return f"{verb.format(share(abs(row[name])))} the {what}" + f" ({label}{interval})" * bool(interval)

    return f"{part('saving', 'total cost', '95% interval: ')}, and {part('carbon_saving', 'carbon', '')}"


def _rank(row: Row, name: str = "rank") -> Cell:
    if pd.notna(row[name]):
        return Cell(str(row[name]))
    return Cell("✕", tone=BROKE) if row["gate"] == GATE_FAILED and not row["hindsight"] else Cell(MISSING)


@dataclass(frozen=True, eq=False)
class Standings:
    summary: pd.DataFrame
    ranking: pd.DataFrame
    seeds: pd.DataFrame
    run: dict[str, Any]

    @cached_property
    def _rows(self) -> list[Row]:
        return self.ranking.to_dict("records")

    @cached_property
    def _ranked(self) -> list[Row]:
        return [row for row in self._rows if pd.notna(row["rank"])]

    @cached_property
    def _by_scenario(self) -> dict[tuple[str, str], Row]:
        return {(row["scenario"], row["policy"]): row for row in self.summary.to_dict("records")}

    @cached_property
    def _with_calls(self) -> list[str]:
        return list(self.summary.loc[self.summary["calls"] > 0, "scenario"].unique())

    def _on(self, scenario: str) -> list[Row]:
        """Its rows, in the order of the ranking."""
        keys = ((scenario, row["policy"]) for row in self._rows)
        return [self._by_scenario[key] for key in keys if key in self._by_scenario]

    @property
    def _limit(self) -> str:
        return f"{100 * self.run['rate_limit']:g}%"

    def headline(self) -> str:
        baseline = self.run["baseline"]
        if not self.run["measured"]:
            return "No measured scenario was scored, so no policy is ranked."
        if self.ranking["saving"].isna().all():
            return f"No policy is ranked, as {baseline} lacks a score to measure savings from."
        if not self._ranked:
            return (
                f"No policy is ranked: none keeps each of its rates within {self._limit} on every scenario."
            )
        best = self._ranked[0]
        if best["policy"] == baseline:
            return f"No policy that keeps its rates within {self._limit} costs less than {baseline}."
        return f"{best['policy']} ranks first. Against {baseline}, it {_saves(best)}."

    def details(self) -> list[str]:
        """What qualifies the headline, and how the policies of this run did."""
        unsure = any(row["saving_low"] < 0 < row["saving_high"] for row in self._ranked[:1])
        lines = ["These months cannot tell that difference in cost from none."] * unsure
        lines += [self.partial()] if self.run["not_scored"] else []
        failed = [row["policy"] for row in self._rows if row["gate"] == GATE_FAILED]
        told = {row["policy"] for row in self._rows if not row["shipped"]} | (
            {self.run["baseline"]} & {*failed}
        )
        return lines + [self._standing(row) for row in self._rows if row["policy"] in told]

    def partial(self) -> str:
        absent, had = listing(self.run["not_scored"]), listing(self.run["measured"] + self.run["synthetic"])
        return f"The ranking is partial: it rests on {had}, without {absent}."

    def _standing(self, row: Row) -> str:
        if row["hindsight"]:
            verdict = "has hindsight, and is not ranked"
        elif row["gate"] == GATE_FAILED:
            verdict = f"is not ranked, as a rate is above {self._limit}: {row['failed_on']}"
        elif row["gate"] != GATE_PASSED:
            verdict = f"is not ranked, as it has scores on {row['scenarios']} of the scenarios only"
        elif pd.isna(row["rank"]):
            verdict = f"keeps its rates within {self._limit}"
        else:
            verdict = f"ranks {row['rank']} of {len(self._ranked)}"
        compares = pd.notna(row["saving"]) and row["policy"] != self.run["baseline"]
        return f"{row['policy']} {verdict}." + (f" It {_saves(row)}." if compares else "")

    def penalty_order(self) -> list[str]:
        lines = []
        for name, words in _FACTORS.items() if len(self._ranked) > 1 else ():
            order = sorted(self._ranked, key=lambda row: row[f"rank_{name}"])
            if all(row["rank"] == row[f"rank_{name}"] for row in order):
                lines.append(f"With the penalties {words}, the order holds.")
                continue
            first = order[0]["policy"] + (" stays" if order[0]["rank"] == 1 else " comes")
            moved = listing(row["policy"] for row in self._ranked if row["rank"] != row[f"rank_{name}"])
            lines.append(f"With the penalties {words}, {moved} change places, and {first} first.")
        return lines

    def data(self) -> str:
        """The scenarios by their titles, which say what is resampled or synthetic."""
        titles = listing(about["title"] for about in self.run["scenarios"].values())
        drawn = " Resampled workloads are drawn from the weeks of shorter logs." * ("resampled" in titles)
        return f"Scenarios: {titles}.{drawn}"

    def _rate(self, row: Row, name: str) -> Cell:
        over = exceeds(row[name], self.run["rate_limit"])
        return Cell("✕ " * over + percent(row[name], self.run["rate_limit"]), tone=BROKE * over)

    def _judged_rate(self, row: Row, name: str) -> Cell:
        return self._rate(row, name) if name in judged_with_calls(row) else Cell(MISSING)

    def _cell(self, scenario: str, make: Callable[[Row], Cell]) -> Callable[[Row], Cell]:
        def cell(row: Row) -> Cell:
            own = self._by_scenario.get((scenario, row["policy"]))
            return make(own) if own else Cell(MISSING)

        return cell

    def _figures(self, *names: str) -> list[Column]:
        def column(name: str) -> Column:
            return Cell(_FIGURES[name]), lambda row: _with_margin(row, name)

        return list(map(column, names))

    def _savings_on(self, scenarios: Iterable[str], margins: bool = True) -> list[Column]:
        def saved(row: Row) -> Cell:
            return _with_margin(row, "saving") if margins else Cell(share(row["saving"]))

        return [(Cell(name), self._cell(name, saved)) for name in scenarios]

    def _rates(self, make: Callable[[Row, str], Cell], names: Iterable[str]) -> list[Column]:
        def column(name: str) -> Column:
            return Cell(_RATES[name]), lambda row: make(row, name)

        return list(map(column, names))

    def _table(self, title: str, columns: list[Column], rows: list[Row] | None = None) -> TableBlock:
        cells = [
            [Cell(row["policy"], "this run" * (not row["shipped"])), *(make(row) for _, make in columns)]
            for row in (self._rows if rows is None else rows)
        ]
        return TableBlock(title, [Cell("Policy"), *(heading for heading, _ in columns)], cells)

    def overall(self) -> TableBlock:
        figures = self._figures("saving", "carbon_saving", "regret")
        columns = [(Cell("Rank"), _rank), *figures, (Cell("Seeds"), lambda row: Cell(str(row["seeds"])))]
        return self._table(f"Saved against {self.run['baseline']}, over the measured scenarios", columns)

    def by_scenario(self, synthetic: bool = False) -> TableBlock:
        title = f"Money saved against {self.run['baseline']}" + (
            " on the synthetic part, which is not in the headline" if synthetic else ", by scenario"
        )
        return self._table(title, self._savings_on(self.run["synthetic" if synthetic else "measured"]))

    def synthetic_part(self) -> TableBlock:
        """Each scenario's saving, regret and highest rate."""

        def highest(row: Row) -> Cell:
            return self._rate(row, max(judged_with_calls(row), key=row.__getitem__))

        makers = {
            "money saved": lambda row: _with_margin(row, "saving"),
            "regret": lambda row: Cell(share(row["regret"])),
            "highest rate": highest,
        }
        names = self.run["synthetic"]
        columns = [
            (Cell(name, note), self._cell(name, make)) for name in names for note, make in makers.items()
        ]
        return self._table("", columns)

    def _highest(self) -> list[Column]:
        """Power is judged for few policies, so it has a column only where it keeps one from a rank."""
        power = exceeds(self.ranking["violation_power"], self.run["rate_limit"]).any()
        return self._rates(self._rate, list(_RATES)[: 3 + power])

    def highest_rates(self) -> TableBlock:
        title = f"The highest rate on any scenario. The limit is {self._limit}"
        columns = self._highest()
        for scenario in self._with_calls[:1]:
            columns += [(heading, self._cell(scenario, make)) for heading, make in _ON_CALL_DAYS]
        return self._table(title, columns)

    def compact(self) -> TableBlock:
        """All of the headline in one table."""
        columns: list[Column] = [(Cell("Rank"), _rank), *self._figures("saving", "carbon_saving")]
        columns += self._savings_on(self.run["measured"], margins=False)
        columns += self._highest()
        return self._table("", [*columns, (Cell("Regret"), lambda row: Cell(share(row["regret"])))])

    def rates_on(self, scenario: str) -> TableBlock:
        rows, names = self._on(scenario), [name for name in _RATES if name != "violation_call"]
        columns: list[Column] = [
            *self._rates(self._judged_rate, names),
            (Cell("Total cost", "a day"), lambda row: Cell(amount(row["total_cost"]))),
            (Cell("Penalty", "a day"), lambda row: Cell(amount(row["penalty"]))),
        ]
        if scenario in self._with_calls:
            columns += [(Cell("Failed calls"), self._calls), *_ON_CALL_DAYS]
        return self._table("", columns, rows)

    def _calls(self, row: Row) -> Cell:
        rate = self._judged_rate(row, "violation_call")
        return Cell(rate.text, f"({failed_calls(row)})", rate.tone)

    def spread(self, by_scenario: bool = True) -> TableBlock:
        """For the policies that have several seeds on any scenario."""
        each = self.seeds.groupby(["policy", "seed"])["gate"].agg(lambda gates: (gates == GATE_PASSED).all())

        def ends(row: Row) -> Cell:
            several = row["seeds"] > 1 and span(share(row["saving_min"]), share(row["saving_max"]))
            return Cell(several or MISSING)

        def passing(row: Row) -> Cell:
            return Cell(f"{each[row['policy']].sum()} of {len(each[row['policy']])}")

        columns: list[Column] = [
            (Cell("Seeds"), lambda row: Cell(str(row["seeds"]))),
            (Cell("Money saved"), lambda row: Cell(share(row["saving"]))),
            (Cell("Lowest to highest"), ends),
            *((Cell(name), self._cell(name, ends)) for name in self.run["measured"] * by_scenario),
            (Cell("Seeds within the limit"), passing),
        ]
        several = [row for row in self._rows if len(each[row["policy"]]) > 1]
        return self._table("The saving, seed by seed", columns, several)

    def penalties(self) -> TableBlock:
        def pair(end: str, words: str) -> list[Column]:
            return [
                (Cell("Rank", words), lambda row: _rank(row, f"rank{end}")),
                (Cell("Money saved", words), lambda row: Cell(share(row[f"saving{end}"]))),
            ]

        others = [column for name, words in _FACTORS.items() for column in pair(f"_{name}", words)]
        return self._table("", [*pair("", "as scored"), *others])

    def _chart(self, title: str, name: str, rows: list[Row]) -> Estimates:
        rows = [row for row in rows if pd.notna(row[name])]
        ends = [100 * row[name + end] for row in rows for end in ("", "_low", "_high")]
        estimates = []
        for row in rows:
            value, low, high = (row[name + end] for end in ("", "_low", "_high"))
            note = span(share(low), share(high)) if low < high else ""
            look = self._look(row["policy"])
            estimates.append(Estimate(look, share(value), 100 * value, 100 * low, 100 * high, note))
        return Estimates(title, linear_scale(ends, "percent, with its 95% interval"), estimates, 0)

    def _look(self, policy: str) -> Symbol:
        row = next(row for row in self._rows if row["policy"] == policy)
        kind = "ranked" if pd.notna(row["rank"]) else "unranked"
        look = _LOOKS["hindsight" if row["hindsight"] else kind if row["shipped"] else "own"]
        return Symbol(policy, look.colour, look.shape)

    def _charts(self, rows: list[Row]) -> list[Block]:
        charts = [self._chart(title, name, rows) for name, title in _FIGURES.items()]
        return [chart for chart in charts if chart.rows]

    def _about(self, *names: str) -> Facts:
        def entry(name: str) -> tuple[str, str]:
            about, days = self.run["scenarios"][name], max((row["days"] for row in self._on(name)), default=0)
            return about["title"], f"{counted(days, 'test day')}. {about['description']}"

        return Facts(dict(map(entry, names)))

    def _sections(self) -> list[Section]:
        baseline, measured, synthetic = self.run["baseline"], self.run["measured"], self.run["synthetic"]
        tabs = [(Cell("All measured"), self._charts(self._rows))] * (len(measured) > 1)
        tabs += [(Cell(name), [self._about(name), *self._charts(self._on(name))]) for name in measured]
        rates = [(Cell("Highest"), [self.highest_rates()])]
        rates += [(Cell(name), [self.rates_on(name)]) for name in self.run["scenarios"]]
        spread = self.spread()
        return [
            Section(
                "Savings",
                f"Against {baseline}. Below 0, a policy costs or emits more. Each measured scenario counts"
                " equally.",
                [Key(list(_LOOKS.values())), Tabs(tabs), self.overall()] if measured else [],
            ),
            Section(
                "Violation rates",
                f"A policy is ranked only if each rate is at most {self._limit} on every scenario, the"
                " synthetic ones too. A policy can get through a call by running too few instances, so"
                " inference and the penalty on the days of calls stand beside the failed calls.",
                [Tabs(rates)],
                "Rates",
            ),
            Section(
                "Seeds",
                "With several seeds, every figure and the gate use the mean over them.",
                [spread] if spread.rows else [Notice("One seed each.", "--seeds 3 shows the spread.")],
            ),
            Section(
                "Other penalties",
                " ".join([*self.penalty_order(), "The same runs are priced again: no plan is made again."]),
                [self.penalties()] * bool(measured),
                "Penalties",
            ),
            Section(
                "The synthetic part",
                "These scenarios count in the gate, and not in the savings above.",
                [self._about(*synthetic), self.synthetic_part()] if synthetic else [],
                "Synthetic",
            ),
            Section("About this run", "", [Facts(_terms(baseline))], "About"),
        ]

    def page(self) -> str:
        run = self.run
        notices = [Notice("Left out.", "", run["left_out"])] if run["left_out"] else []
        tags = [f"suite {run['suite']}", counted(len(run["scenarios"]), "scenario")]
        tags += [f"ε = {setting(run['epsilon'])}", *["partial"] * bool(run["not_scored"])]
        answer = Answer(self.headline(), [*self.details(), *self.penalty_order(), self.data()])
        return page("dcenv benchmark", answer, self._sections(), tags, notices)


def _terms(baseline: str) -> dict[str, str]:
    return {
        "Money saved": f"The share of {baseline}'s total cost: the bill, with its priced carbon, and the"
        " penalty.",
        "Intervals": "95%, paired, with each billing month as one outcome. They cover the luck of these"
        " months, not of the seed. After ±, a figure is in percentage points.",
        "Rank and ✕": "By money saved. ✕ marks a rate above the limit, and a policy that has one.",
        "Power": "It is judged only where a plan buys all the power that it is ready to draw.",
        "Regret": TERMS["Regret"],
        "This run": "The other scores came with dcenv, and were not run again. Each scenario's own report is"
        " in the folder of its name.",
        "Self-reported": TERMS["Self-reported"],
    }
