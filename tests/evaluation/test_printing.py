import pytest
from cases import call_list, job_class, job_log, scenario, service, site
from simple_policies import Fixed

import dcenv
from dcenv.cli.printing import print_results

pytestmark = pytest.mark.slow


def printed(made, policies, capsys):
    print_results(dcenv.compare(made, policies, test_days=4, engine="analytic"), "out")
    return " ".join(capsys.readouterr().out.split())


def test_the_summary_gives_the_share_of_calls_that_failed_and_their_number(capsys):
    """The site draws 5 kW, and 0.2 kW for each request a second."""
    calls = call_list(*((0, 24 * day, 24 * day + 6, 0) for day in (1, 2, 3, 4)))
    rates = [[[10]], [[10]], [[30]], [[10]], [[10]]]
    made = scenario([site(firm_kw=8)], services=[service()], days=5, inference=rates, calls=calls)
    assert "Fixed 0.250 4 " in printed(made, Fixed, capsys)


def test_the_summary_gives_waits_and_says_that_oracle_has_none(capsys):
    """With no quota, the job waits until it is overdue."""
    jobs = job_log((25, 8, 1))
    made = scenario(classes=[job_class()], services=[service()], days=5, carry_over=True, jobs=jobs)
    text = printed(made, [Fixed, "oracle"], capsys)
    assert "Fixed 86,400 0.0 0.0 oracle - - 0.0" in text
    assert "oracle runs the jobs as a fluid" in text


def test_a_note_named_target_is_not_taken_for_a_setting_of_autoscale(capsys):
    class Noting(Fixed):
        def plan(self, briefing):
            plan = super().plan(briefing)
            plan.notes["target"] = 0.5
            return plan

    text = printed(scenario(services=[service()], days=5, inference=10), Noting, capsys)
    assert "target" not in text
    assert "Calls" not in text
