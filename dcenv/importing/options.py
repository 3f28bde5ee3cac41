"""The options of an import. Its keywords, its flags and the reference all come from these fields."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from dcenv.model.errors import InputError, suggest
from dcenv.model.limits import MAGNITUDE
from dcenv.model.settings import flag
from dcenv.model.spec import Cooling, Name, TracesFormat, key


def _pairs(value: Any) -> Any:
    if not isinstance(value, str | list | tuple):
        return value
    pairs = [text.partition("=") for text in ([value] if isinstance(value, str) else value)]
    if not all(sign for _, sign, _ in pairs):
        raise ValueError("it must be written NAME=VALUE")
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise ValueError("it can take only one value for each name")
    return {name.strip(): text.strip() for name, _, text in pairs}


def _cuts(value: Any) -> Any:
    cuts = [float(cut) for cut in (value.split(",") if isinstance(value, str) else value)]
    if len(cuts) != 2 or cuts[0] > cuts[1]:
        raise ValueError("it must be two rising token counts, such as 400,1100")
    return cuts


def _stretch(value: Any) -> Any:
    try:
        first, last = (
            date.fromisoformat(str(day).strip())
            for day in (value.split("/") if isinstance(value, str) else value)
        )
    except (TypeError, ValueError):
        raise ValueError("it must be a first and a last day, such as 2023-01-02/2023-04-30") from None
    if (days := (last - first).days + 1) <= 0 or days % 7:
        raise ValueError(f"it must be whole weeks, with its last day, and it is {days} days")
    return first, last


Positive = Annotated[float, Field(gt=0)]
Whole = Annotated[int, Field(gt=0, le=2**32)]
Kw = Annotated[float, Field(le=MAGNITUDE)]
Cuts = Annotated[tuple[float, float], BeforeValidator(_cuts)]
Pairs = Annotated[dict[str, str], BeforeValidator(_pairs)]
Factors = Annotated[dict[str, Annotated[float, Field(ge=0)]], BeforeValidator(_pairs)]
Stretch = Annotated[tuple[date, date], BeforeValidator(_stretch)]
TimeUnit = Literal["ms", "s", "min", "h", "d"]


class _EveryKind(BaseModel):
    replace: bool = key("Replace values that the traces already have, or a config.", False)
    fill: Literal["linear", "previous", "zero"] | None = key("Fill gaps.", None)
    where: Pairs = key("COLUMN=VALUE: read only those rows, such as one area's. Repeatable.", {})
    shift_days: int = key("Move the series later, or earlier if negative.", 0, ge=-100_000, le=100_000)
    first_day: date | None = key("Leave out what comes before it.", None)
    last_day: date | None = key("Leave out what comes after it.", None)
    scale: Positive | None = key("Multiply the values.", None)
    peak_kw: Annotated[Kw, Field(gt=0)] | None = key(
        "Scale a renewable series to this peak. Or an instance's most power.", None
    )
    exchange_rate: Positive | None = key("What the file's currency is worth in the scenario's.", None)


class _Columns(BaseModel):
    column: str | None = key("The column of values.", None)
    unit: str | None = key("Its unit, for csv: EUR/MWh, g/kWh, MW, kWh, GPU-hours, requests/min, ...", None)
    time_column: str | None = key("The column of times, or several, as in DATE+HOUR.", None)
    time_marks: Literal["start", "end"] | None = key("Which edge of its interval a time is.", None)
    start: Annotated[str, BeforeValidator(str)] | None = key("When time 0 was, if times are numbers.", None)
    time_unit: TimeUnit | None = key("What those numbers count.", None)
    skipped_hour: Literal["drop"] | None = key("For a row at the hour that the clocks skip in spring.", None)
    year: Annotated[int, Field(ge=1900, lt=2200)] | None = key("The year to put a typical year in.", None)


class _Generation(BaseModel):
    source: str | None = key("The production type to take as a renewable, such as solar or wind.", None)
    factors: Literal["direct", "lifecycle"] = key("Which emissions count.", "direct")
    factor: Factors = key("TYPE=GRAMS: your own g/kWh for a production type. Repeatable.", {})


class _Weather(BaseModel):
    cooling: Cooling | None = key("Model a site's pue or water from temperature and humidity.", None)


class _Logs(BaseModel):
    partial_slots: Literal["count", "scale", "drop"] = key("For a slot that it partly covers.", "count")
    input_column: str | None = key("The column of input tokens.", None)
    output_column: str | None = key("The column of output tokens.", None)
    input_cuts: Cuts | None = key("SHORT,MEDIUM: the longest such inputs. Else percentiles 33 and 66.", None)
    output_cuts: Cuts | None = key("The same for outputs.", None)
    add_services: bool = key("Add the nine classes to the scenario, with a stock serving profile.", False)
    lengths: bool = key("Give the services the log's token lengths, for profiles.", False)
    gpus_column: str | None = key("The column of a job's GPUs, or a product such as 'gpus*nodes'.", None)
    duration_column: str | None = key("The column of how long it ran.", None)
    duration_unit: TimeUnit | None = key("By default, --time-unit.", None)
    start_column: str | None = key("The column of when it started to run.", None)
    end_column: str | None = key("The column of when it ended, instead.", None)
    spread: bool = key("Count a job's GPUs in every slot that it would run in, from its arrival.", False)
    whole: bool = key("Write the class's file of whole jobs, instead of a series.", False)
    limit_column: str | None = key("With --whole, the column of the time that a job asked for.", None)
    limit_unit: TimeUnit | None = key("By default, that of the duration, or minutes in Slurm's logs.", None)
    shortest_minutes: Positive | None = key("With --whole, leave out jobs that ran for less.", None)
    longest_hours: Positive | None = key("With --whole, cut longer jobs to this.", None)
    class_column: str | None = key("The column of its training class.", None)
    map: Pairs = key("LABEL=CLASS: count such jobs as that class, or as none with LABEL=. Repeatable.", {})


class _Resampling(BaseModel):
    resample: Stretch | None = key("FIRST/LAST: draw these weeks from --first-day to --last-day.", None)
    resample_test: Stretch | None = key("FIRST/LAST: other weeks of the log, for the test days.", None)
    test_from: date | None = key("The first test day.", None)
    draws: Annotated[int, Field(gt=0, le=1000)] = key("How many independent draws to add up. Else 1.", 1)
    keep: Annotated[float, Field(gt=0, le=1)] = key("The share of whole jobs that a draw keeps. Else 1.", 1.0)
    match_level: bool = key("Give the test days the mean work of the others.", False)
    seed: Annotated[int, Field(ge=0)] = key("Of the draws. Else 0.", 0)


class _Calls(BaseModel):
    site: str | None = key("The site that the grid calls, or that is in the region.", None)
    hours: Annotated[int, Field(gt=0, le=8784)] = key("How many of each year's highest hours. Else 88.", 88)
    notice_minutes: Annotated[float, Field(ge=0, le=366 * 1440)] = key("The notice. Else 120.", 120.0)
    firm_kw: Annotated[Kw, Field(ge=0)] | None = key("Set the most that the site may draw in a call.", None)
    keep_spikes: bool = key("Believe an hour whose load is far above those around it.", False)


class ServingOptions(BaseModel):
    max_batch: Whole | None = key("The server's --max-num-seqs. Else 128, 256 or 1,024, by fit.", None)
    max_batch_tokens: Whole | None = key("Its --max-num-batched-tokens. Else 2,048 or 8,192, by fit.", None)
    kv_tokens: Whole | None = key("The tokens that its KV cache holds. Else 450,000.", None)
    gpus: Whole | None = key("GPUs in the instance. Else 1.", None)
    name: Name | None = key("The config's name, if not tp and its GPUs.", None)
    idle_kw: Annotated[Kw, Field(ge=0)] | None = key("The instance's GPU power with no requests.", None)
    busy_kw: Annotated[Kw, Field(gt=0)] | None = key("The same with one request running.", None)
    drop_others: bool = key("Remove the service's other configs.", False)
    page: Path | None = key("Where to draw the fit. Else serving-fit.html, beside the scenario.", None)


GROUPS: dict[str, type[BaseModel]] = {
    "Every kind": _EveryKind,
    "What a file leaves open": TracesFormat,
    "Columns": _Columns,
    "Carbon and generation": _Generation,
    "Weather": _Weather,
    "Logs of requests and jobs": _Logs,
    "Resampling": _Resampling,
    "Calls": _Calls,
    "Serving benchmarks": ServingOptions,
}


class ImportOptions(
    ServingOptions, _Calls, _Resampling, _Logs, _Weather, _Generation, _Columns, _EveryKind, TracesFormat
):
    @classmethod
    def parse(cls, given: dict[str, Any]) -> "ImportOptions":
        try:
            return cls.model_validate(given)
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            if error["type"] == "extra_forbidden":
                raise InputError(f"Unknown option {name!r}. {suggest(name, cls.model_fields)}") from None
            reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            raise InputError(f"{flag(name)} is {error['input']!r}; {reason}.") from None
