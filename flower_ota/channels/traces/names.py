"""What the names of columns and arrays, and the titles above them, say about the numbers.

A name may be a device's, which can be any word, so no list of good names can be complete. But a
device's name tells columns apart, whereas a quantity's recurs in them, and it is a word, not a
formula. So formulas and recurring abbreviations are refused unless they are known to be harmless.
Whole words are looked up in a list, and decibels must also have a gain's size.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from flower_ota.errors import InputError

SAY_UNIT = "Say what the numbers are with trace-unit = amplitude, power, db (also dBm) or loss-db."

# All but _FORMULA and _SQUARE match the result of `words`.
_INDEX = re.compile(
    r"(.* )?(time|timestamp|date|datetime|seconds|index|idx)( .*)?|unnamed 0( \d+)?"
    r"|(t|n|i|no|id|row|(block|slot|timeslot|round|frame|sample|step|timestep|snapshot)s?)"
    r"( (id|no|number|s|[mμun]s))?"
)
DEVICE_LIST = re.compile(r"(device|user|node|client|ue)( id| index)?")
_GAIN = re.compile(r"\b(gains?|amplitude|magnitude|db|linear|h|(dev|device|user|node) \w+)\b")
_CHANNEL = re.compile(r"\b(h|gains?|channels?|csi|amplitudes?|trace)\b")
_SAYS_GAIN = re.compile(r"\b(gains?|amplitudes?|magnitudes?)\b")
_SAYS_AMPLITUDE = re.compile(r"\b(amplitudes?|magnitudes?)\b")
_LOSS = re.compile(
    r"(?<!g)loss(?!less|om)|\b(fs)?pl(db|lin\w*)?\b|att?[eé]nua|\batt(en|n)?\b|d(ä|ae)mpfung|verlust"
    r"|\bpertes?\b|p[eé]rdida|affaibl|потер|затух|损耗|衰减|損失|減衰|손실"
)
_LEVEL = re.compile(r"\bdb ?[mw]\b|\brs(si?|r[pq]|cp|l)\b|strength|\b(rx)?lev(els?)?\b")
_POWER = re.compile(
    r"power|\bpow\b|pwr|\bp ?([rt]x?|tot|avg|mean|recv?|sig)\b|watt|\b[mμunpk]w\b|\bin w\b"
    r"|squar(?!e root)|\bsqr?\b|energy|intensity"
    r"|variance|\b(beta|psd|pdp)\b|β|leistung|puissance|poten[czt]|мощност|功率|電力|전력"
)
_OTHER = re.compile(r"\b(si?nr|phase|angle|re|im|real|imag(inary)?|distance|freq(uency)?)\b")
_FORMULA = re.compile(r"[\^*]|(?i:\b(log|ln|pow)\d* ?\(|\b1 ?/)|[\[(] ?(W|J|Np)(/\w+)? ?[\])]")
_SQUARE = re.compile(r"(?i:(\^|\*\*) ?[({]?2|[|)] ?2(?!\d))")
_H2 = re.compile(r"\b(h|g|gain|h?abs|mag|norm) 2\b")
_HARMLESS = re.compile(  # abbreviations that may recur
    r"[a-df-kmns-vx-z]|db|abs|amp|mag|lin|env|csi|cfr|cir|ch|col|dev|ue|usr|id|no|nr|rx|tx|ant|ap|bs"
    r"|ms|sta|ed|wd|iot|uav|car|bus|cam|tag|lab|pc|run|mat|my|raw|out|est|all|the|of|in|at|to|for"
    r"|and|up|ul|dl|n?los|[sm]i[sm]o|ofdm|gain|data|user|node|unit|chan|link|var|pos|loc|sen|cli"
    r"|veh|mote|r?pi|esp|sdr|usrp"
)
_FILLER = re.compile(r"\b(db|linear|units?|name|values?|all|are|is|in)\b")
_CONDITIONS = re.compile(  # what a title may say of how the gains were measured
    r"((power|loss|rssi?) (of |is )?)?\d+ (db ?[mw]?|[mμ]?w)\b|path ?loss exponent|power control"
    r"|(with|without|includ\w+) path ?loss|(at|with)( \w+)? (transmit|tx) power"
)


def words(name: str) -> str:
    """Return lower-case words and numbers with single spaces: "gain1dB" gives "gain 1 db"."""
    name = re.sub(r"dB|D ?B|Db|[Dd]ecibels?", " db", unicodedata.normalize("NFKC", name))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])(?<!\b[mμunpk](?=W))(?<!_[mμunpk](?=W))", " ", name)
    # All beyond ASCII counts as a letter, since a guessed code page may have garbled it.
    return " ".join(re.findall(r"[a-z\x80-\U0010ffff]+|\d+", re.sub("[°·–—]", " ", name.lower())))


def is_index(name: str) -> bool:
    """Tell whether a name is that of a counter or a clock."""
    return bool(_INDEX.fullmatch(words(name))) and not is_gain(name)


def is_gain(name: str) -> bool:
    """Tell whether a name rules out an index and a column of notes."""
    return bool(_GAIN.search(words(name)))


def is_channel(name: str) -> bool:
    """Tell whether a name singles out the channel among other arrays."""
    return bool(_CHANNEL.search(words(name.rpartition(".")[2])))


def is_decibels(name: str) -> bool:
    """Tell whether a name gives dB as the unit."""
    return "db" in words(name).split()


def check(
    path: str, names: Sequence[str], titles: Mapping[str, str], values: np.ndarray, unit: str | None
) -> None:
    """Refuse real `values` that may be no gains, to judge by `names` and by titles at their places.

    A `unit` settles every doubt but whether a name belongs to the channel at all.
    """
    others = [name for name in names if _OTHER.search(words(name))]
    if name := next(iter(others), None) or (None if unit else _doubtful(names)):
        fix = "" if unit else f"{SAY_UNIT} "
        raise InputError(
            f"{path}: {name!r} does not sound like an amplitude gain. {fix}If it is no part of the "
            "channel, name what is with trace-select."
        )
    if unit:
        return
    for place, title in titles.items():
        if complaint := _title_complaint(title, names):
            raise InputError(f"{path}, {place} {complaint}. {SAY_UNIT}")
    said = [words(name) for name in names if is_decibels(name)]
    confirmed = all(_CHANNEL.search(text) or _SAYS_GAIN.search(text) for text in said)
    if not confirmed and np.mean(values.real > 30) > 0.5:
        raise InputError(
            f"{path} has values of over 30 dB, like a path loss. Set trace-unit = loss-db, or "
            "trace-unit = db if they are gains."
        )


def _doubtful(names: Sequence[str]) -> str | None:
    """Return the first name that may mean a loss, a level or a power."""
    counts = Counter(word for name in names for word in set(words(name).split()))
    recurring = {word for word, count in counts.items() if count >= min(2, len(names))}
    if any(map(is_gain, names)):  # "h,P" names two quantities, not two devices
        recurring |= {"p", "l"}
    h2 = all(_H2.search(words(name)) for name in names)  # so the 2 is not a device's number
    for name in names:
        said = words(name)
        squared = _POWER.search(said) or _SQUARE.search(name) or h2
        formula = _FORMULA.search(name)
        cryptic = any(_is_abbreviation(word, name) for word in recurring & set(said.split()))
        if (
            any(quantity.search(said) for quantity in (_LOSS, _LEVEL))
            or ((squared or formula) and not is_decibels(name))  # 10·log h² is 20·log h
            or (cryptic and not _SAYS_GAIN.search(said))
        ):
            return name
    return None


def _is_abbreviation(word: str, name: str) -> bool:
    """Whether a word is a symbol or an acronym that is not known to be harmless."""
    is_short = len(word) <= 3 or (len(word) == 4 and word.upper() in name)
    is_symbolic = re.search("[a-z]|^[α-ω]$", word)  # 设备 is short too, but a word
    return bool(is_short and is_symbolic and not _HARMLESS.fullmatch(word))


def _title_complaint(title: str, names: Sequence[str]) -> str | None:
    """Say why a title casts doubt on columns with these names, unless the names settle it."""
    said, columns = _CONDITIONS.sub("", words(title)), [words(name) for name in names]
    symbols = set(re.findall(r"[^\d ]+", _FILLER.sub("", said)))
    alone = symbols.pop() if len(symbols) == 1 else ""  # "P1, P2", "L (dB)", "unit: W"
    decibels = [is_decibels(name) for name in names]
    loss = _LOSS.search(said) or _LEVEL.search(said)
    power = _POWER.search(said) or _SQUARE.search(title) or re.search(r"[\[(]W[\])]", title)
    if (loss or alone == "l") and not all(map(_SAYS_GAIN.search, columns)):
        return "speaks of a loss or a signal level"
    settled = all(decibels) or all(map(_SAYS_AMPLITUDE.search, columns))
    if (power or alone in ("p", "w", "snr", "sinr")) and not settled:
        return "speaks of power"
    if re.search(r"\bdb[mw]?\b", said) and not any(decibels) and "linear" not in " ".join(columns):
        return "mentions dB, but no name does"
    return None
