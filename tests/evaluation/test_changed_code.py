"""A run resumes only with the code that it began with."""

import importlib
import linecache
import sys

import pytest
from simple_policies import steady

import dcenv
from dcenv.workers.provenance import fingerprint

POLICY = """
import importlib
from simple_policies import Faulty
{top}

class Mine(Faulty):
    def plan(self, briefing):
        {inside}
        return super().plan(briefing)
"""
MODULES = {
    "rates.py": "RATE = 40",
    "relay.py": "def rate():\n    import rates\n    return rates.RATE",
    "kit/__init__.py": "",
    "kit/front.py": "from .back import values",
    "kit/back/values.py": "RATE = 40",
    "unrelated.py": "",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Writes files, after which modules load afresh, as in a new process."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        for name in [name for name in sys.modules if name.partition(".")[0] in ("rates", "relay", "kit")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    yield write
    write({})


def policy_print(folder):
    return fingerprint(dcenv.make_policy(f"{folder / 'mine.py'}:Mine"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "inside", "edited"),
    [
        ("import rates", "self.rate = rates.RATE", "rates.py"),
        ("from relay import rate", "self.rate = rate()", "rates.py"),
        ("", "from rates import RATE", "rates.py"),
        ("", "from kit import front", "kit/back/values.py"),
        ("", "import os.path as path, \\\n rates as r  # and more", "rates.py"),
        ("", "self.rate = 1; import rates", "rates.py"),
        ("# taken from there\nimport rates", "pass", "rates.py"),
        ("# one more import\nimport rates", "pass", "rates.py"),
        ("", "importlib.import_module('kit.front')", "kit/back/values.py"),
        ("", "importlib.import_module('RATES'.lower())", "rates.py"),
    ],
)
def test_a_policys_fingerprint_follows_what_it_imports(tmp_path, project, top, inside, edited):
    project(MODULES | {"mine.py": POLICY.format(top=top, inside=inside)})
    before = policy_print(tmp_path)
    project({} if "import_module" in inside else {"unrelated.py": "RATE = 80"})
    assert policy_print(tmp_path) == before
    project({edited: "RATE = 80"})
    assert policy_print(tmp_path) != before


@pytest.mark.parametrize("text_is_kept", [True, False])
def test_it_follows_the_imports_of_code_that_has_no_file(project, monkeypatch, text_is_kept):
    source, names = "class Mine:\n    def plan(self):\n        import rates\n", {"__name__": "no_module"}
    if text_is_kept:  # as a notebook does
        monkeypatch.setitem(linecache.cache, "<cell>", (0, None, source.splitlines(True), "<cell>"))
    exec(compile(source, "<cell>", "exec"), names)
    project(MODULES)
    before = fingerprint(names["Mine"]())
    assert fingerprint(names["Mine"]()) == before
    project({"rates.py": "RATE = 80"})
    assert fingerprint(names["Mine"]()) != before


def installed(package, module, version, requires=""):
    return {
        f"{module}.py": "",
        f"{package}-1.dist-info/METADATA": f"Name: {package}\nVersion: {version}\n{requires}",
        f"{package}-1.dist-info/RECORD": f"{module}.py,,",
    }


@pytest.mark.parametrize("upgraded", [("relay_tools", "relay"), ("rates", "rates")])
def test_it_follows_the_versions_of_packages_and_of_what_they_require(tmp_path, project, upgraded):
    project(
        installed("relay_tools", "relay", "1.0", "Requires-Dist: rates>=1")
        | installed("rates", "rates", "1.0")
    )
    project({"mine.py": POLICY.format(top="", inside="import relay")})
    before = policy_print(tmp_path)
    assert policy_print(tmp_path) == before
    project(installed(*upgraded, "1.1", "Requires-Dist: rates>=1"))
    assert policy_print(tmp_path) != before


def test_a_module_edited_but_not_loaded_again_passes_for_neither_version(tmp_path, project):
    project(MODULES | {"mine.py": POLICY.format(top="import rates", inside="self.rate = rates.RATE")})
    old = policy_print(tmp_path)
    (tmp_path / "rates.py").write_text("RATE = 80")
    stale = policy_print(tmp_path)
    project({})
    assert len({old, stale, policy_print(tmp_path)}) == 3


def test_days_planned_before_an_edit_are_not_mixed_in(tmp_path, project, caplog):
    project(
        MODULES
        | {"armed": "", "mine.py": POLICY.format(top="import relay", inside="self.rate = relay.rate()")}
    )
    settings = {"Mine": {"how": "interrupt", "armed": str(tmp_path / "armed")}}
    options = {"settings": settings, "out": tmp_path / "out", "test_days": 8, "engine": "analytic"}
    with pytest.raises(KeyboardInterrupt):
        dcenv.compare(steady(), f"{tmp_path / 'mine.py'}:Mine", **options)
    project({"rates.py": "RATE = 80"})
    days = dcenv.compare(steady(), f"{tmp_path / 'mine.py'}:Mine", **options).days
    # Ten instances idle at 1 kW each, and 80 requests a second take 16 kW more, all day at 0.1.
    assert list(days["planned_cost"]) == pytest.approx([26 * 24 * 0.1] * 8)
    assert "other code" in caplog.text
