"""Copies a scenario to a folder, with the jobs and calls that its generator makes as files."""

import shutil
from pathlib import Path

from dcenv.model.errors import InputError
from dcenv.scenario.calls_file import write_calls
from dcenv.scenario.jobs_file import write_jobs
from dcenv.scenario.loading import load_scenario
from dcenv.scenario.spec_file import SPEC_NAME
from dcenv.scenario.traces_file import check_rewritable
from dcenv.tables.writing import staged


def copy_scenario(source: str | Path, folder: Path) -> None:
    scenario = load_scenario(source)
    spec, path, jobs = scenario.spec, scenario.files[0], scenario.jobs
    classes = {work.jobs: position for position, work in enumerate(spec.training)}
    names = [name for name in (spec.traces, spec.calls, *classes) if name]
    for name in (SPEC_NAME, *names):
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(f"{path} names {name}, which is outside its folder. Move that file in first.")
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} is already there, and was left as it is. Choose another folder."
            )
    with staged(folder) as scratch:
        shutil.copyfile(path, scratch / SPEC_NAME)
        for name in names:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            if (path.parent / name).exists():
                shutil.copyfile(path.parent / name, scratch / name)
            elif name == spec.calls and scenario.calls is not None:
                write_calls(scratch / check_rewritable(Path(name), "Copying", "calls"), spec, scenario.calls)
            elif name in classes and jobs is not None:
                own = jobs[jobs.work == classes[name]]
                write_jobs(scratch / check_rewritable(Path(name), "Copying", "jobs"), spec, own)
