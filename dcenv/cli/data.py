"""The commands that list, start, fill, download and check scenarios."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dcenv
from dcenv.cli.flags import ScenarioArgument, import_flags, with_parameters
from dcenv.cli.printing import print_table


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write scenario.toml.")],
    scenario: Annotated[
        str | None, typer.Option("--from", metavar="SCENARIO", help="Copy this one, with its jobs and calls.")
    ] = None,
) -> None:
    """Write a commented scenario that runs as it is."""
    path = dcenv.init(folder, scenario=scenario)
    if scenario is None:
        typer.echo(f"Wrote {path}. It runs on synthetic data until `dcenv import` brings in yours.")
    else:
        typer.echo(f"Wrote {path}, a copy of {scenario}, and beside it any files that it names.")


@with_parameters(import_flags())
def import_series(
    kind: Annotated[
        str,
        typer.Argument(
            help="entsoe-prices, entsoe-generation, electricity-maps, renewables-ninja, open-meteo, "
            "azure-llm, llm-requests, gpu-jobs, serving-benchmark, calls, region or csv."
        ),
    ],
    files: Annotated[
        list[Path],
        typer.Argument(help="CSV, xlsx, Parquet or JSON files, packed or not. Or a region's zone."),
    ],
    into: Annotated[str, typer.Option(metavar="SCENARIO", help="The scenario's TOML file or folder.")],
    series: Annotated[
        str | None, typer.Option("--as", metavar="SERIES", help="Such as price:berlin.")
    ] = None,
    folder: Annotated[Path | None, typer.Option("--from", help="Take a region's files from here.")] = None,
    base_url: Annotated[str | None, typer.Option(help="Download them from this mirror.")] = None,
    cache: Annotated[Path | None, typer.Option(help="Keep downloads here, not in your cache folder.")] = None,
    **options: Any,
) -> None:
    """Convert downloaded files, and merge them into a scenario's traces, jobs or calls."""
    given = {name: value for name, value in options.items() if value is not None}
    given |= {"folder": folder, "base_url": base_url, "cache": cache}
    typer.echo("\n".join(dcenv.import_series(kind, files, into, series, **given).attrs["notes"]))


def fetch(
    name: Annotated[
        str,
        typer.Argument(
            help="three-regions, four-grids, burstgpt, us-fleet, world-fleet, flexible, or a recipe's file."
        ),
    ] = "three-regions",
    out: Annotated[Path | None, typer.Option(help="The folder to write to. By default, its name.")] = None,
    folder: Annotated[Path | None, typer.Option("--from", help="Take the files from this folder.")] = None,
    base_url: Annotated[str | None, typer.Option(help="Download from this mirror.")] = None,
    cache: Annotated[Path | None, typer.Option(help="Keep downloads here, not in your cache folder.")] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Only print each file's SHA-256 and address.")
    ] = False,
) -> None:
    """Download measured data, and build a scenario from it."""
    from dcenv.importing.fetching import BASE_URL, read_recipe

    base_url = (base_url or BASE_URL).rstrip("/")
    if only_list:
        recipe = read_recipe(name)
        files: list[Any] = [*recipe.files.values(), *recipe.region_files()]
        for file in files:
            typer.echo(f"{file.sha256 or 'checked by its content':64}  {base_url}/{file.path}")
        return
    measured = dcenv.fetch(name, out, folder=folder, base_url=base_url, cache=cache)
    typer.echo(
        f"Wrote {measured.attrs['folder']}: {measured.shape[1]} series from {measured.index[0]:%Y-%m-%d} to "
        f"{measured.index[-1]:%Y-%m-%d}.\n{measured.attrs['description']}".rstrip()
    )


def check(
    scenario: ScenarioArgument,
    epsilon: Annotated[float, typer.Option(help="The violation rate to have enough days for.")] = 0.1,
    out: Annotated[Path, typer.Option(help="The page to draw the traces on, or its folder.")] = Path(
        "check.html"
    ),
) -> None:
    """List every problem with a scenario, and draw its traces. Errors exit with 2, warnings alone with 0."""
    problems = dcenv.check(scenario, epsilon=epsilon, out=out)
    if summary := problems.attrs["summary"]:
        typer.echo("\n".join([summary, *problems.attrs["notes"]]))
    for severity, message in problems.itertuples(index=False):
        typer.echo(f"{severity}: {message}")
    errors = int((problems["severity"] == "error").sum())
    typer.echo(f"Errors: {errors}. Warnings: {len(problems) - errors}.")
    if page := problems.attrs["page"]:
        typer.echo(f"The traces are drawn in {page}.")
    if errors:
        raise typer.Exit(2)


def list_everything() -> None:
    """List the built-in scenarios, the installed policies, and the regions that can be imported."""
    print_table("Scenarios (synthetic)", dcenv.list_scenarios())
    print_table("Policies", dcenv.list_policies())
    print_table("Regions (measured)", dcenv.list_regions())
