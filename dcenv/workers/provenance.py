"""Fingerprints of the code and the objects that a result came from.

An installed package is known by its version, and the user's own code by its files. A package of the user's
counts whole, so only the first word of an import matters. Nothing is imported to find out.
"""

import glob
import hashlib
import inspect
import io
import linecache
import pkgutil
import platform
import re
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

_PACKAGES = (
    "dcenv",
    "numpy",
    "scipy",
    "numba",
    "simpy",
    "torch",
    "highspy",
    "clarabel",
    "gurobipy",
    "pandas",
)
_OURS = ("dcenv", "policies")
_IMPORT = re.compile(r"\bfrom[ \t]+([\w.]+)[ \t]+import\b|\bimport[ \t](?=([^\n;#]+))")

_loaded_as: dict[Path, tuple[object, str]] = {}  # a module's spec, and its digest when that was made


@cache
def versions() -> dict[str, str]:
    """Python's version, and those of the installed packages that can change a number."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


@cache
def source_digest() -> str:
    """A SHA-256 of dcenv's own code, which tells two checkouts of one version apart."""
    root = Path(__file__).resolve().parents[2]
    paths = [path for package in _OURS for path in (root / package).rglob("*.py")]
    content = hashlib.sha256()
    for path in sorted(paths, key=Path.as_posix):
        content.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return content.hexdigest()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:12]


def _imports(source: str, folder: Path | None) -> Iterator[str]:
    """What any line may import, whether or not it runs. Where a name is computed, all in `folder` count."""
    for module, listed in _IMPORT.findall(source.replace("\\\n", " ")):
        yield from re.findall(r"(?:^|,)\s*(\w+)", module or listed)
    by_name = re.findall(r"""(?:import_module|__import__)\(\s*(?:['"](\w+))?""", source)
    yield from filter(None, by_name)
    if by_name and folder:
        yield from (module.name for module in pkgutil.iter_modules([str(folder)]))


def _places(name: str) -> list[Path]:
    """A module's file, or a package's folders."""
    if name in sys.modules:
        known = getattr(sys.modules[name], "__dict__", {})
        found = known.get("__path__") or [known.get("__file__")]
    elif name.isidentifier() and (spec := util.find_spec(name)):
        found = spec.submodule_search_locations or [spec.origin]
    else:
        return []
    places = [Path(place) for place in found if place and Path(place).exists()]
    return [p for p in places if not (name in sys.stdlib_module_names and p.is_relative_to(sys.base_prefix))]


def _release(package: metadata.Distribution) -> str:
    version = package.version.partition("+")[0]
    if package.read_text("direct_url.json") is None:
        return version
    # What is installed from a folder or a repository can change under one version.
    sources = sorted(re.findall(r"^[^.].*\.py,.*", package.read_text("RECORD") or "", re.M))
    return f"{version} ({_digest(''.join(sources).encode())})"


def _source(name: str, file: Path) -> str:
    now, spec = _digest(file.read_bytes()), getattr(sys.modules.get(name), "__spec__", None)
    earlier_spec, earlier = _loaded_as.get(file, (None, now))
    if spec is None or (earlier_spec is not None and earlier_spec is not spec):
        earlier = now
    _loaded_as[file] = spec, earlier
    # A notebook or a Dask worker goes on running a module as it was when imported.
    return f"source {now}" if earlier == now else f"source {earlier} in memory and {now} on disk"


def _own_files(name: str, place: Path) -> Iterator[tuple[str, Path]]:
    """Each module in a file or a package, by its full name."""
    for inner in map(Path, ["", *glob.glob("**", root_dir=place, recursive=True)]):
        if (file := place / inner).suffix in (".py", ".so", ".pyd") and file.is_file():
            parts = (part.partition(".")[0] for part in inner.parts)
            yield ".".join([name, *parts]).removesuffix(".__init__"), file


def _editions(names: Iterable[str]) -> tuple[dict[str, str], list[metadata.Distribution]]:
    """A version or a digest for these modules and all that the user's own import, and the packages met."""
    installed = [(one, f"\n{one.read_text('RECORD')}") for one in metadata.distributions()]
    found, packages, seen, waiting = {}, [], set(_OURS), list(names)
    while waiting:
        top = (name := waiting.pop()).partition(".")[0]
        if name in sys.modules and top not in sys.modules:  # it was loaded from a path
            top = name
        for place in [] if top in seen else _places(top):
            entry = f"\n{place.name}{'/' if place.is_dir() else ','}"
            owners = [
                one for one, paths in installed if entry in paths and one.locate_file("") == place.parent
            ]
            found[top] = ", ".join(sorted(set(map(_release, owners)))) or "source"
            packages += owners
            for module, file in [] if owners else _own_files(top, place):
                found[module] = _source(module, file)
                if file.suffix == ".py":
                    waiting += _imports(
                        file.read_text("utf-8", "replace"), file.parent if file == place else None
                    )
        seen.add(top)
        if top == "__main__":  # under `python -m`, its relative imports reach into its package
            waiting += filter(None, [getattr(sys.modules[top], "__package__", None)])
    return found, packages


def _requirements(waiting: list[metadata.Distribution]) -> dict[str, str]:
    """The installed version of all that these packages require, directly or not."""
    found: dict[str, str] = {}
    while waiting:
        for line in waiting.pop().requires or ():
            name = re.split(r"[^\w.-]", line)[0].lower()
            if name not in found and not re.search(r"\bextra\s*==", line):
                with suppress(metadata.PackageNotFoundError):
                    waiting.append(metadata.distribution(name))
                    found[name] = _release(waiting[-1])
    return found


class _CodePickler(cloudpickle.Pickler):
    """Pickles a class as its contents, where cloudpickle would give only a name or add a random id."""

    def __init__(self, file: io.BytesIO, kind: type) -> None:
        super().__init__(file)
        self._own = {"__main__", kind.__module__, *cloudpickle.list_registry_pickle_by_value()}
        self.modules: set[str] = set()  # that the pickled code comes from, or imports

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):
            # A notebook keeps its cells' text. Of code typed at a prompt, only its names are left.
            if lines := linecache.getlines(obj.co_filename):
                self.modules.update(_imports("".join(lines), Path(obj.co_filename).parent))
            elif obj.co_name not in ("__init__", "__repr__", "__eq__", "__hash__"):  # a dataclass's own
                self.modules.update(obj.co_names)
        elif isinstance(obj, ModuleType):
            self.modules.add(obj.__name__)
        elif callable(obj) and isinstance(module := getattr(obj, "__module__", None), str):
            self.modules.add(module)
        if isinstance(obj, type) and obj.__module__ in self._own:
            members = {name: value for name, value in vars(obj).items() if name != "__slotnames__"}
            return dict, (), (obj.__qualname__, obj.__bases__, members)
        return super().reducer_override(obj)


def fingerprint(value: object) -> str:
    """A digest of an object's state, code and imports. Different ones never match; equal ones mostly do."""
    described = io.BytesIO()
    try:
        describer = _CodePickler(described, type(value))
        describer.dump(value)
        editions, packages = _editions(describer.modules)
        described.write(repr(sorted([*editions.items(), *_requirements(packages).items()])).encode())
        for kind in type(value).__mro__[:-1]:
            module = sys.modules.get(kind.__module__)
            if getattr(module, "__file__", None):
                described.write(Path(inspect.getfile(kind)).read_bytes())
    except Exception:
        return uuid.uuid4().hex
    return hashlib.sha256(described.getvalue()).hexdigest()


def modules_needed(value: object) -> set[str]:
    """The modules that another process may import to use this object, other than dcenv's."""
    describer = _CodePickler(io.BytesIO(), type(value))
    with suppress(Exception):  # then it cannot be sent either, which is reported when that is tried
        describer.dump(value)
    sent_along = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    return set(_editions(describer.modules)[0]) - sent_along - {"cloudpickle"}


def installation(modules: list[str]) -> dict[str, str]:
    """What must be alike in two processes, wherever both have it, for them to give the same numbers."""
    # After the + stands the build, such as torch's for the CPU alone.
    found = {name: version.partition("+")[0] for name, version in versions().items()}
    ours = {"python": found["python"].rpartition(".")[0], "dcenv": f"source {source_digest()[:12]}"}
    editions = _editions(modules)[0]
    return {name: editions[name] for name in modules if name in editions} | found | ours
