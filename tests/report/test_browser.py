import shutil

import cases
import pandas as pd
import pytest
from simple_policies import Fixed

import dcenv
from dcenv.report.page import render

pytestmark = pytest.mark.slow

OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
SITES = ["<script>", "<img src=x onerror=alert(1)>", r"$\frac$ _x", "東京"]
POLICIES = ["_private", "</style><b>", "политика", "a_very_long_file_name_of_a_policy.py:AndItsClassName" * 2]
SHOCK = "outage@<script>alert(1)</script>"

OVERLAPS = """() => [...document.querySelectorAll('.chart > svg, .ticks, .field')].flatMap(chart => {
    const boxes = [...chart.querySelectorAll('text, .ticks > span, .rule span, .label')]
        .map(text => [text, text.getBoundingClientRect()]);
    return boxes.flatMap(([text, a], i) => boxes.slice(i + 1)
        .filter(([, b]) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)
        .map(([other]) => text.textContent + ' / ' + other.textContent));
})"""

BAR_LENGTHS = """bars => bars.map(bar =>
    [...bar.children].reduce((sum, piece) => sum + piece.getBoundingClientRect().width, 0))"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture(params=["compare", "stress", "sweep"])
def report(request, tmp_path, days_of, results_of):
    policies = {label: (5000 + 4000 * n, 0, n**2 / 10) for n, label in enumerate(POLICIES)}
    fleet = cases.scenario([cases.site(name) for name in SITES], services=[cases.service("<i>")]).fleet
    days, groups = {
        "compare": (days_of(policies), []),
        "stress": (pd.concat(days_of(policies, shock=shock) for shock in ("none", SHOCK)), ["shock"]),
        "sweep": (pd.concat(days_of(policies, carbon_price=price) for price in (0, 0.2)), ["carbon_price"]),
    }[request.param]
    path = tmp_path / "report.html"
    path.write_text(render(results_of(days, groups, fleet, name="</title><script>")), encoding="utf-8")
    return request.param, path


def test_a_report_opens_offline_keeps_names_as_text_and_fits_a_phone(browser, report):
    command, path = report
    page = browser.new_page(offline=True)
    complaints, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda message: complaints.append(message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())

    assert page.title() == f"dcenv {command} · </title><script>"
    assert page.locator("script, img").count() == 0
    shown = page.inner_text("body")
    for name in POLICIES + {"compare": SITES, "stress": [*SITES, SHOCK], "sweep": []}[command]:
        assert name in shown

    tabs = page.locator(".tabs").last
    assert tabs.locator("> .blocks").first.is_visible()
    tabs.locator("> label").last.click()
    assert tabs.locator("> .blocks").last.is_visible()
    assert not tabs.locator("> .blocks").first.is_visible()

    for width in (1280, 1000, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(OVERLAPS) == []
    assert complaints == []
    assert requests == [path.as_uri()]
    page.close()


@pytest.mark.parametrize("width", [1280, 360])
def test_every_tab_of_a_real_run_fits_and_its_bars_are_to_scale(browser, tmp_path, width):
    sites = [cases.site(name, base_it_kw=10 * n) for n, name in enumerate(SITES)]
    scenario = cases.scenario(
        sites,
        [cases.training_class("<u>")],
        [cases.service("<i>")],
        days=6,
        slot_minutes=60,
        inference=20,
        training=1,
        currency="<b>€",
    )
    policies = {
        label: Fixed(rate) for label, rate in zip([*POLICIES, "headroom"], (8, 16, 24, 25, 40), strict=True)
    }
    results = dcenv.compare(scenario, policies, engine="analytic", test_days=3, out=tmp_path)
    page = browser.new_page(offline=True, viewport={"width": width, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("script, img, u").count() == 0
    assert "<b>€ a day" in page.inner_text(".scatter")

    for tab in page.locator(".tabs > label").all():
        tab.evaluate("label => label.click()")
        assert tab.locator("+ .blocks").is_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(OVERLAPS) == []

    costs = results.summary.set_index("policy")["total_cost"]
    for bars in page.locator(".bars").all():
        lengths = bars.locator(".track").evaluate_all(BAR_LENGTHS)
        shown = costs[bars.locator(".estimate bdi").all_inner_texts()].to_numpy()
        assert lengths == pytest.approx(shown * max(lengths) / shown.max(), abs=1)
    heights = [dot.bounding_box()["y"] for dot in page.locator(".dot").all()]
    dearer = costs[page.locator(".label bdi").all_text_contents()]
    assert (
        dearer.is_monotonic_increasing
        and heights == sorted(heights, reverse=True)
        and heights[0] > heights[-1]
    )
    page.close()
