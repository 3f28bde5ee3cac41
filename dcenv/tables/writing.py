"""Writing outputs: whole or not at all, and with users' text kept as text."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from dcenv.model.errors import InputError

# A spreadsheet runs a cell that starts with one of these. The apostrophe is listed so that escaping reverses.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")


def escape_cell(text: str) -> str:
    """Text as a CSV cell that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.startswith(_ACTIVE) else text


def unescape_cell(cell: str) -> str:
    """The text that `escape_cell` was given."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_ACTIVE) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as UTF-8 CSV with its text escaped. Use it inside `staged` or `replacing`."""
    safe = table.rename(columns=lambda name: escape_cell(str(name)))
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(lambda cell: escape_cell(cell) if isinstance(cell, str) else cell)
    safe.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if writing any of `outputs` would replace one of `inputs`."""
    kept = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.is_dir():
            raise InputError(f"{output} is a folder, where a file must be written. Choose another place.")
        if output.exists() and any(output.samefile(path) for path in kept):
            raise InputError(f"{output} is an input of this run and would be replaced. Choose another place.")


def check_writable(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
    """Raise now, before any long work, if these files could not be written to `folder`."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(
            f"Cannot write to {folder}: {nearest} is a file, not a folder. Choose another place."
        )
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is read-only. Choose another place.")
    refuse_overwrite((folder / name for name in names), inputs)


@contextmanager
def claimed(folder: str | Path | None) -> Iterator[None]:
    """Keep other runs out of a folder, where the last to finish would replace what the first wrote.

    The system drops the lock if the process is killed. Without a folder there is nothing to claim.
    """
    if folder is None:
        yield
        return
    check_writable(folder := Path(folder), [])
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = FileLock(folder / ".in-use")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except NotImplementedError:  # some network file systems have no locks
        pass
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    try:
        yield
    finally:
        with suppress(OSError):  # before the release, or it could be another run's by then
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            for path in new:
                path.rmdir()


@contextmanager
def staged(folder: Path, inputs: Iterable[Path] = (), stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder`, all or none, only if the block finishes.

    The files named in `stale` are removed in the same step, unless the block writes them.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    try:
        (new := scratch / "new").mkdir()
        yield new
        written = sorted(path.relative_to(new) for path in new.rglob("*") if path.is_file())
        names = [*written, *(name for name in map(Path, stale) if name not in written)]
        refuse_overwrite((folder / name for name in names), inputs)
        for name in written:
            with (new / name).open("rb+") as file:
                os.fsync(file.fileno())
        _swap(folder, new, names)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Make room, or choose another folder (--out)."
        ) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(folder: Path, new: Path, names: list[Path]) -> None:
    """Make each of these files in `folder` what it is in `new`. If one cannot be, put the others back."""
    old, started = new.with_name("old"), []
    had = [name for name in names if os.path.lexists(folder / name)]
    try:
        for name in had:
            (old / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, old / name, follow_symlinks=False)
        for name in names:
            started.append((name, is_new := (new / name).exists()))
            if is_new:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (new / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except BaseException as error:
        kept = folder / new.parent.name.replace(".writing", "unsaved")
        try:
            for changed, is_new in started:
                if is_new and not (new / changed).exists():
                    (folder / changed).replace(new / changed)
                if changed in had and not os.path.lexists(folder / changed):
                    (old / changed).replace(folder / changed)
        except OSError:
            new.parent.rename(kept)
            raise InputError(
                f"Cannot replace {folder / name}, nor put {changed} back, so {folder} mixes old and new. "
                f"The other files are in {kept}. Close any program that has them open, and run again."
            ) from None
        if not isinstance(error, OSError):
            raise
        new.rename(kept)
        raise InputError(
            f"Cannot replace {folder / name}: {error.strerror}. The files in {folder} are as they were, and "
            f"the new ones are in {kept}. Close any program that has it open, then move them or run again."
        ) from None


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block finishes."""
    with staged(path.parent, inputs) as scratch:
        yield scratch / path.name
