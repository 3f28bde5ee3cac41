"""`rule`: what an engineer would write without a solver."""

from dcenv import Briefing, IntradayPolicy, Plan, SlotBriefing, SlotDecision
from policies.rule.day import DayRule


class Rule(IntradayPolicy):
    """Fills the cheapest sites and hours first, under the month's peak, and caps jobs. It uses no solver.

    It scales to the usual day, corrected by the last slots, with the margin that kept ε lately. It buys what
    it expects to draw. Each decision follows from its briefing alone, so there is nothing to fit.
    """

    promises_epsilon = True
    _day: DayRule | None = None

    def plan(self, briefing: Briefing) -> Plan:
        return DayRule(briefing).rehearse()

    def decide(self, now: SlotBriefing) -> SlotDecision:
        if now.slot == 0 or self._day is None or self._day.briefing.day != now.briefing.day:
            self._day = DayRule(now.briefing)
        return self._day.decide(now)
