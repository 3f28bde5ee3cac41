import re
import shutil
from dataclasses import replace

import cases
import pandas as pd
import pytest
from simple_policies import Fixed

import dcenv
from dcenv.report import blocks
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


CLIPPED = """() => [...document.querySelectorAll('.scroll, th, td, nav .column')]
    .filter(box => box.scrollWidth > box.clientWidth + 1 || box.getBoundingClientRect().right > innerWidth)
    .map(box => box.textContent.slice(0, 80))"""

BROKEN_NUMBERS = """() => [...document.querySelectorAll('td')].flatMap(cell => {
    const text = cell.firstChild, number = text?.nodeValue?.match(/[−+]?[0-9][0-9,.]*%?/);
    if (!number) return [];
    const range = new Range();
    range.setStart(text, number.index);
    range.setEnd(text, number.index + number[0].length);
    return range.getClientRects().length > 1 ? [number[0]] : [];
})"""

BESIDE_A_SCROLL_BAR = {"width": 1200 - 17, "height": 800}


@pytest.fixture
def three_more_columns(monkeypatch):
    made = blocks.TableBlock.__init__

    def wider(self, title, columns, rows, *rest, style="", **named):
        style = rest[2] if rest[2:] else style
        more = 3 * (style != "panel")
        cell = blocks.Cell("100") if style == "dense" else blocks.Cell("−1,234,567", "−2,345,678 to 345,678")
        heading = blocks.Cell("24") if style == "dense" else blocks.Cell("Interruptions", "GPU-hours a day")
        rows = [[*row, *[cell] * more] for row in rows]
        made(self, title, [*columns, *[heading] * more], rows, *rest[:2], style=style, **named)

    monkeypatch.setattr(blocks.TableBlock, "__init__", wider)


@pytest.mark.usefixtures("three_more_columns")
@pytest.mark.parametrize("command", ["compare", "stress", "sweep", "benchmark"])
def test_no_table_is_clipped_at_1200_pixels(browser, tmp_path, command, days_of, results_of):
    labels = [*POLICIES, *(f"{n}-{POLICIES[-1]}" for n in range(8))]
    if command == "benchmark":
        dcenv.benchmark(out=tmp_path)
    elif command == "compare":
        sites = [cases.site(f"a_site_with_a_name_that_goes_on_{n}", base_it_kw=1e6) for n in range(4)]
        scenario = cases.scenario(
            sites,
            [cases.training_class()],
            [cases.service()],
            days=4,
            slot_minutes=60,
            inference=20,
            training=1,
        )
        policies = {label: Fixed(8 * n + 8) for n, label in enumerate(labels[2:5])}
        dcenv.compare(scenario, policies, engine="analytic", test_days=2, out=tmp_path)
    else:
        group, values = ("shock", ("none", SHOCK)) if command == "stress" else ("carbon_price", (0, 0.2))
        policies = {label: (5e6 + 4e6 * n, 0, n / 20) for n, label in enumerate(labels)}
        days = pd.concat(days_of(policies, 5, **{group: value}) for value in values)
        page = render(replace(results_of(days, [group]), closeups={}))
        (tmp_path / "report.html").write_text(page, encoding="utf-8")
    page = browser.new_page(offline=True, viewport=BESIDE_A_SCROLL_BAR)
    page.goto((tmp_path / "report.html").as_uri())
    page.evaluate("document.querySelectorAll('.tabs > .blocks').forEach(tab => tab.style.display = 'grid')")
    assert page.evaluate(CLIPPED) == []
    assert page.evaluate(BROKEN_NUMBERS) == []
    for figure in page.locator("figure:not(.panel, .dense):has(table)").all():
        assert figure.text_content().count("Interruptions") == 3

    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate(BROKEN_NUMBERS) == []
    page.close()


@pytest.mark.parametrize("count", [2, 7])
def test_the_first_screen_has_savings_peaks_and_service_and_no_jargon(browser, tmp_path, count):
    sites = [cases.site(name) for name in ("north", "south", "east", "west")]
    scenario = cases.scenario(
        sites, [cases.training_class()], [cases.service()], days=5, inference=20, training=1, currency="EUR"
    )
    policies = {f"policy-{n}": Fixed(16 + 4 * n) for n in range(count)}
    dcenv.compare(scenario, policies, engine="analytic", test_days=3, baseline="policy-1", out=tmp_path)
    page = browser.new_page(offline=True, viewport={"width": 1200, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    texts = page.locator("h1, h2, h3, p, li, th, td").evaluate_all(
        "all => all.map(one => [one.innerText, one.getBoundingClientRect().toJSON()])"
    )
    whole = " ".join(text for text, box in texts if 0 < box["bottom"] <= 800)
    for told in (*policies, "west", "Largest step, MW", "EUR a year", "Late training", "Unserved energy"):
        assert told in whole
    begun = " ".join(text for text, box in texts if 0 < box["top"] < 800)
    assert not re.search(r"ε|\bsets?\b|judged|SLO|violation|verdict", begun)
    page.close()
