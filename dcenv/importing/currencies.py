"""The currency that a file's prices are in, and whether it is the scenario's."""

import re
import unicodedata
from collections.abc import Iterable

from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import words

# By code, the other ways of writing it, in lower case. A sign that several share stands under each.
_WRITTEN = {
    "EUR": r"€|euros?|eurocents?|ceur|ユーロ|евро",
    "USD": r"us\$|\$|dollars?",
    "CAD": r"ca?\$|\$|dollars?",
    "AUD": r"au?\$|\$|dollars?",
    "NZD": r"nz\$|\$|dollars?",
    "SGD": r"s\$|\$|dollars?",
    "MXN": r"\$|pesos?",
    "CLP": r"\$|pesos?",
    "BRL": r"r\$|reais",
    "GBP": r"£|pence|p(?= ?/ ?kwh)",
    "CHF": r"rp|rappen",
    "DKK": r"kr|øre",
    "NOK": r"kr|øre",
    "SEK": r"kr|öre",
    "ISK": r"kr",
    "PLN": r"zł|zl|gr(?= ?/ ?kwh)",
    "CZK": r"kč",
    "HUF": r"ft(?= ?/)",
    "RON": r"lei",
    "BGN": r"лв",
    "TRY": r"₺|tl(?= ?/)",
    "UAH": r"₴|грн",
    "RUB": r"₽|руб\w*",
    "JPY": r"円|¥|yen",
    "CNY": r"元|¥|yuan|rmb",
    "TWD": r"nt\$|元",
    "KRW": r"₩|원|won(?= ?/)",
    "INR": r"₹|rs|rupees?|paise",
    "ILS": r"₪",
    "THB": r"฿|baht|บาท",
    "ZAR": r"rand(?= ?/)",
}
_ALSO_WORDS = ("TRY", "RON", "RUB", "ILS")
_FORMS = {
    code: rf"(?<![a-z])(?:{code.lower()}{'(?= ?/)' * (code in _ALSO_WORDS)}|{others})(?![a-z])"
    for code, others in _WRITTEN.items()
}
ANY = "|".join(_FORMS.values())
"""Matches a currency in folded text."""
_WORTH_LITTLE = set(
    ["MXN", "CLP", "ISK", "CZK", "HUF", "TRY", "UAH", "RUB", "JPY", "TWD", "KRW", "INR", "THB"]
)


def named_in(text: str) -> frozenset[str]:
    """The currencies that a text may mean. A code says more than a sign: `AUD ($)` is no other dollar."""
    spaced = words(re.sub(r"(?<=[A-Z]{3})(?=[MkK]Wh)", " ", unicodedata.normalize("NFKC", text)))
    codes = frozenset(code for code, form in _FORMS.items() if re.search(form, spaced))
    return frozenset(code for code in codes if code in text.upper()) or codes


def dearest_kwh(job: ImportJob) -> float:
    """In the file's money, a price above any that is typical of a kWh."""
    own = named_in(job.spec.currency)
    return (200 if own and own <= _WORTH_LITTLE else 2) / (job.options.exchange_rate or 1)


def note_currency(job: ImportJob, texts: Iterable[str]) -> None:
    """`texts` may name the file's currency, and the first that does counts. So does --unit."""
    stated = next(filter(None, map(named_in, texts)), frozenset())
    given, rate = named_in(job.options.unit or ""), job.options.exchange_rate
    label = job.spec.currency
    own = named_in(label)
    for codes in filter(None, [stated & given] if stated & given else [stated, given]):
        name = " or ".join([code for code in _WRITTEN if code in codes][:3]) + ", it seems" * (len(codes) > 1)
        job.large_prices |= codes <= _WORTH_LITTLE and not rate
        if rate:
            if codes == own:
                job.note(f"The prices seem to be in {label} already. Check --exchange-rate.")
        elif not label:
            job.note(
                f"The prices stay in {name}, and the scenario names no currency. All its prices must be in "
                "one: --exchange-rate converts them."
            )
        elif not codes & own:
            job.note(
                f"Warning: the prices are in {name}, and the scenario's currency is {label}. They were not "
                f"converted. Import them again with --replace and --exchange-rate, which is what one "
                f"is worth in {label}."
            )
