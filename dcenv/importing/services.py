"""What imports write into a scenario's services: a stock service, token lengths, or a fitted config.

The user's comments and layout are kept.
"""

import json
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import AoT, InlineTable

from dcenv.importing.spec_edits import entry, set_key
from dcenv.model.arrays import Array
from dcenv.model.limits import TOKENS
from dcenv.model.spec import ServingConfig, TokenLengths

_BATCH = 32
_TBT_SLO_S = 0.1
_IDLE_KW, _PEAK_KW = 0.06, 0.4  # a GPU; assumed
# By GPUs in an instance: prefill's fixed seconds and seconds a token, and seconds between tokens at `_BATCH`.
# They are fitted to the measurements published with splitwise-sim.
_TIMES = {2: (0.033, 0.000337, 0.072), 4: (0.030, 0.000208, 0.052), 8: (0.036, 0.000133, 0.053)}


def service_toml(
    name: str, mean_input_tokens: float, mean_output_tokens: float, most_output_tokens: int
) -> str:
    """An `[[inference]]` table whose TTFT SLO leaves three service times to queue on four GPUs."""
    prefill_s = {gpus: fixed + each * mean_input_tokens for gpus, (fixed, each, _) in _TIMES.items()}
    busy_s = {
        gpus: prefill_s[gpus] + mean_output_tokens * tbt_s / _BATCH for gpus, (_, _, tbt_s) in _TIMES.items()
    }
    ttft_s = round(prefill_s[4] + 3 * busy_s[4], 2)
    response_s = round(ttft_s + most_output_tokens * _TBT_SLO_S, 2)
    configs = [
        f"  {{ gpus = {gpus}, rate = {1 / busy_s[gpus]:.3g}, prefill_s = {prefill_s[gpus]:.3g}, "
        f"tbt_s = {tbt_s}, idle_kw = {gpus * _IDLE_KW:g}, peak_kw = {gpus * _PEAK_KW:g} }},"
        for gpus, (_, _, tbt_s) in _TIMES.items()
    ]
    tokens = f"{mean_input_tokens:.0f} tokens in and {mean_output_tokens:.0f} out"
    lines = [
        f"# A stock profile: Llama2-70B on A100 GPUs, for {tokens} on average.",
        "[[inference]]",
        f"name = {json.dumps(name, ensure_ascii=False)}",
        f"output_tokens = {most_output_tokens}",
        f"slo = {{ ttft_s = {ttft_s}, tbt_s = {_TBT_SLO_S}, response_s = {response_s} }}",
        "configs = [",
        *configs,
        "]",
    ]
    return "\n".join(["", *lines, ""])


_KEPT = 200_000
_PROMPT_GROUPS, _OUTPUT_GROUPS = 32, 16


class LengthSample:
    """Keeps a bounded, seeded choice of the requests that it is shown."""

    def __init__(self) -> None:
        self._random, self._rows = np.random.default_rng(0), np.zeros((0, 3))

    def add(self, lengths: Array) -> None:
        self._rows = np.vstack([self._rows, np.column_stack([lengths, self._random.random(len(lengths))])])
        if len(self._rows) > 2 * _KEPT:
            self._rows = self._rows[np.argsort(self._rows[:, 2])[:_KEPT]]

    def tokens(self) -> TokenLengths | None:
        """The means of equal groups, by prompt and then by output, which keeps the log's own means."""
        rows = self._rows[np.argsort(self._rows[:, 2])[:_KEPT], :2]
        rows = rows[np.lexsort(rows.T[::-1])]
        if len(rows) > _PROMPT_GROUPS * _OUTPUT_GROUPS:
            # Repeating each row lets groups of the same size split it between them.
            rows = np.repeat(rows, -(-_KEPT // len(rows)), axis=0)
            bands = (
                band[np.argsort(band[:, 1], kind="stable")] for band in np.array_split(rows, _PROMPT_GROUPS)
            )
            rows = np.array(
                [one.mean(axis=0) for band in bands for one in np.array_split(band, _OUTPUT_GROUPS)]
            )
        pairs = np.rint(rows).clip(1, TOKENS).astype(int).tolist()
        return TokenLengths(sample=pairs) if pairs else None


_PAIRS_A_LINE = 8


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_written(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list | tuple) and len(value) > _PAIRS_A_LINE and not isinstance(value[0], str):
        lines = (value[at : at + _PAIRS_A_LINE] for at in range(0, len(value), _PAIRS_A_LINE))
        return "[\n" + "".join(f"  {json.dumps(line)[1:-1]},\n" for line in lines) + "]"
    return json.dumps(value, ensure_ascii=False)


def _inline(keys: ServingConfig | TokenLengths) -> InlineTable:
    return tomlkit.value(_written(keys.model_dump(exclude_defaults=True)))  # type: ignore[return-value]


def with_tokens(text: str, lengths: dict[str, TokenLengths]) -> str:
    """`lengths` is by service."""
    document = tomlkit.parse(text)
    for name, tokens in lengths.items():
        set_key(entry(document, "inference", name), "tokens", _inline(tokens))
    return document.as_string()


def with_config(text: str, service: str, config: ServingConfig, dropped: list[int]) -> str:
    """With the config at the end of the service's, and without those at the positions `dropped`."""
    document = tomlkit.parse(text)
    configs = entry(document, "inference", service)["configs"]
    if isinstance(configs, AoT):
        configs.append(tomlkit.table())
        configs[-1].update(dict(_inline(config).items()))
        configs[-1].add(tomlkit.nl())
    else:
        configs.append(_inline(config))
    for position in sorted(dropped, reverse=True):
        del configs[position]
    return document.as_string()
