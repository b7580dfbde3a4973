"""From cells to stamps: numbers, date-times or times of day, all held exactly."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, blanked, distinct, filled, mask, matching, normalized
from qjax.logs.findings import Findings, quote
from qjax.logs.options import Options
from qjax.logs.stamps.dates import DAY, read_dates
from qjax.logs.stamps.ticks import last_digit
from qjax.logs.stamps.zones import offsets_at_local, zone_offsets

NUMBER, DATETIME, TIME_OF_DAY = "number", "datetime", "time of day"

_CLOCK = (
    r"^(?:(?P<days>\d{1,5}) days?,? |(?P<date>[^:]*?)(?: at |[T ,:_]+))??"
    r"(?P<hour>\d{1,5}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r" ?(?:(?P<half>[AaPp])\.? ?[Mm]\.?)? ?(?P<zone>.*)$"
)
_COMPACT = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])[T _]?([01]\d|2[0-3])([0-5]\d)"
_RESPELLINGS = (
    (_COMPACT + r"([0-5]\d)", r"\1-\2-\3 \4:\5:\6"),
    (_COMPACT + r"(\D|$)", r"\1-\2-\3 \4:\5\6"),
    (r"^(\w+ \w+ +\d+) (\d+:[\d:.]+(?: \w+)?) (\d{4})$", r"\1 \3 \2"),  # The year comes last.
    (r"^(\S+ )(\d\d?)\.(\d\d)\.(\d\d)(\D|$)", r"\1\2:\3:\4\5"),
    (r"(^| )(\d\d?)(?:h|\.)(\d\d)( ?[AaPp][Mm])?$", r"\1\2:\3\4"),
    (r"(^| )(\d\d?)( ?[AaPp]\.?[Mm]\.?)$", r"\1\2:00\3"),
    (r"^([^:]*)$", r"\1 00:00"),  # A spreadsheet leaves out the time at midnight.
)
# Chinese, Japanese and Korean spreadsheets put the half of the day before the time.
_HALVES = {"AM": "上午|午前|오전", "PM": "下午|午後|오후"}
_DOTTED = r"^([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)([.,]\d+)?$"
_DOTTED_DATE = r"^(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])\.\d\d$"
_DOTTED_MONTH_FIRST = r"^(0?[1-9]|1[0-2])\.(0[1-9]|[12]\d|3[01])\.\d\d$"
_EPOCHS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}
_SAMPLE = 2000
LARGE = 1e6  # From here on a float is too short for a clock's digits, and a whole part is kept.
NUMERAL = r"^[+\-\x{2212}]?[\d.,' \x{2019}]*\d[.,]?(e[+-]?\d+)?$"

_LARGEST = 9e18
_FORM = r"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?$"
_FORMS = {
    "point": _FORM.format(mark=r"\.", group="[, '\u2019]"),
    "comma": _FORM.format(mark=",", group="[. '\u2019]"),
}


@dataclass(frozen=True)
class Stamps:
    """Each stamp is `whole + rest`, in seconds unless it is a plain number."""

    clock: str
    whole: np.ndarray  # date-times count from 1970, in UTC if they have an offset
    rest: np.ndarray  # NaN where the cell could not be read
    offset: np.ndarray | None = None  # seconds ahead of UTC; NaN for a date-time with none
    date_order: str = ""
    elapsed: bool = False  # times of day that run on past 24:00, and so never wrap
    borrowed_dates: bool = False  # from a column of their own, one for a whole row


def read_stamps(
    cells: pa.Array,
    options: Options,
    findings: Findings,
    *,
    separator: str = "",
    runs: np.ndarray | None = None,
) -> Stamps:
    """Read filled cells as the kind that most of them are. `runs` are their realizations."""
    cells = normalized(cells, "NFKC")
    spread = np.arange(0, len(cells), len(cells) // _SAMPLE + 1)
    if _are_dotted_times(cells.take(spread), options, findings):
        cells = pc.replace_substring_regex(cells, _DOTTED, r"\1:\2:\3\4")
    sample = cells.take(spread)
    numerals = matching(sample, NUMERAL) & ~matching(sample, r"^\d\d?\. ?\d\d?\. ?\d{2,4}( |$)")
    clocks = matching(sample, r"\d.*[:/ Th.-].*\d|\d ?[ap]\.?m") & ~numerals
    compact = len(sample) and matching(sample, _COMPACT + r"([0-5]\d)?$").all()
    if numerals.sum() >= clocks.sum() and not compact:
        return Stamps(NUMBER, *read_numbers(cells, options.decimal, separator, findings))
    return _read_clock(cells, options, findings, runs)


def _are_dotted_times(sample: pa.Array, options: Options, findings: Findings) -> bool:
    """07.32.00 is a time of day, but 07.03.24 is a date, unless many beside it cannot be."""
    if not len(sample) or (times := matching(sample, _DOTTED)).mean() < 0.9:
        return False
    month_first = matching(sample, _DOTTED_MONTH_FIRST).mean()
    if month_first < (0.9 if options.date_order == "mdy" else 1) and (
        matching(sample, _DOTTED_DATE).mean() < 0.9
    ):
        return True
    if times.all() and not options.date_order:
        findings.doubt(
            f"{quote(sample[0])} is read as a date. If it is a time of day, add --time-format "
            "%H.%M.%S; if not, --date-order."
        )
    return False


def are_serial_dates(stamps: Stamps) -> bool:
    """Whether plain numbers are a spreadsheet's days, to the second."""
    values = stamps.whole + stamps.rest
    recent = 30_000 < values.min(initial=np.inf) <= values.max(initial=-np.inf) < 60_000
    to_the_second = recent and (np.abs(values * DAY - np.rint(values * DAY)) < 0.05).all()
    return bool(to_the_second and last_digit(values) < 1e-5)


def epoch_unit(stamps: Stamps) -> str:
    """The unit in which plain numbers count from 1970 to about now, if they do."""
    values = stamps.whole + stamps.rest
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    units = (unit for unit, size in _EPOCHS.items() if 0.9 * size < low <= high < 2.5 * size)
    return next(units, "")


def _read_clock(
    cells: pa.Array, options: Options, findings: Findings, runs: np.ndarray | None
) -> Stamps:
    if (quick := _read_iso(cells)) is not None:
        return quick
    if not mask(pc.string_is_ascii(cells)).all():
        for half, words in _HALVES.items():
            cells = pc.replace_substring_regex(cells, rf" ?(?:{words}) ?([\d:.]+)", rf" \1 {half}")
        cells = pc.utf8_ltrim_whitespace(cells)
    parts = pc.extract_regex(cells, _CLOCK)
    odd = ~mask(parts.is_valid()) | matching(_field(parts, "zone"), r"(^| )\d{4}$")
    if odd.any():
        respelled = cells.filter(odd)
        for pattern, spelling in _RESPELLINGS:
            respelled = pc.replace_substring_regex(respelled, pattern, spelling)
        parts = pc.extract_regex(pc.replace_with_mask(cells, pa.array(odd), respelled), _CLOCK)
    date = _field(parts, "date")
    dated = filled(date)
    whole, rest, elapsed = _time_of_day(parts, dated)
    codes, zones = distinct(_field(parts, "zone"))
    offset = np.array([*zone_offsets(zones, options.timezone, findings), np.nan])[codes]
    rest[(codes >= 0) & np.isnan(offset)] = np.nan
    if 2 * dated.sum() < len(cells):
        rest[dated] = np.nan
        # Without a date an offset says nothing, unless it changes.
        shift = np.nan_to_num(offset - np.fmin.reduce(offset)).astype(np.int64)
        return Stamps(TIME_OF_DAY, whole - shift, rest, elapsed=elapsed)
    stamps = Stamps(TIME_OF_DAY, whole, np.where(whole > DAY, np.nan, rest), offset)
    return with_dates(stamps, date, options, findings, runs)


def _read_iso(cells: pa.Array) -> Stamps | None:
    """The commonest date-times, ISO 8601 with no zone or all in UTC, at Arrow's speed."""
    utc, ends = bool(mask(pc.ends_with(cells, "Z")).all()), pc.min_max(cells).as_py()
    if not "1678" < (ends["min"] or "") <= ends["max"] < "2262":  # Older Arrows would wrap round.
        return None
    try:
        instants = cells.cast(pa.timestamp("ns", "UTC" if utc else None)).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    whole, nanoseconds = np.divmod(instants.to_numpy(), 10**9)
    return Stamps(DATETIME, whole, nanoseconds / 1e9, np.full(len(whole), 0 if utc else np.nan))


def _field(parts: pa.StructArray, name: str) -> pa.Array:
    return pc.struct_field(parts, name).fill_null("")


def _time_of_day(parts: pa.StructArray, dated: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    def integers(name: str) -> np.ndarray:
        return pc.utf8_lpad(_field(parts, name), 1, "0").cast(pa.int64()).to_numpy()

    hour, minute, second = integers("hour"), integers("minute"), integers("second")
    fraction, half = _field(parts, "fraction"), pc.ascii_lower(_field(parts, "half"))
    decimal = pc.binary_join_element_wise(pa.scalar("0", TEXT), fraction, pa.scalar(".", TEXT))
    valid = mask(parts.is_valid()) & (minute < 60) & (second <= 60) & ~(filled(half) & (hour > 23))
    afternoon = mask(pc.equal(half, "p"))
    valid &= afternoon | ~filled(half) | (hour <= 12)
    hour = np.where(filled(half), hour % 12 + 12 * afternoon, hour)
    whole = integers("days") * DAY + hour * 3600 + minute * 60 + second
    # A stopwatch, and Excel, write 12:30.5 for twelve and a half minutes.
    stopwatch = filled(fraction) & ~filled(_field(parts, "second"))
    if stopwatch.any():
        valid &= ~(stopwatch & dated)
        whole = np.where(filled(_field(parts, "second")) | dated, whole, hour * 60 + minute)
    elapsed = filled(_field(parts, "days")).any() or stopwatch.any() or (whole > DAY).any()
    return whole, np.where(valid, decimal.cast(pa.float64()).to_numpy(), np.nan), bool(elapsed)


def with_dates(
    stamps: Stamps, cells: pa.Array, options: Options, findings: Findings, runs: np.ndarray | None
) -> Stamps:
    """Times of day, put on the dates in `cells`."""
    codes, dates = distinct(blanked(cells, np.isnan(stamps.rest)))
    matters = runs is None or varies(codes, runs)
    days, order = read_dates(dates, options.date_order, matters, findings)
    day = np.append(days, np.nan)[codes]
    offset = np.full(len(day), np.nan) if stamps.offset is None else stamps.offset
    whole = stamps.whole + (np.nan_to_num(day) * DAY - np.nan_to_num(offset)).astype(np.int64)
    return Stamps(DATETIME, whole, np.where(np.isnan(day), np.nan, stamps.rest), offset, order)


def varies(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether any group holds two values."""
    one = np.zeros(groups.max(initial=0) + 1, values.dtype)
    one[groups] = values
    return bool((one[groups] != values).any())


def in_zone(stamps: Stamps, zone: str) -> Stamps:
    """Date-times, with those that name no offset read on the clocks of `zone`. The offset stays
    NaN in an hour that those clocks skip or repeat."""
    assert stamps.offset is not None
    local, offset = np.isnan(stamps.offset), stamps.offset.copy()
    offset[local] = offsets_at_local(stamps.whole[local], zone, strict=True)
    shift = np.where(local, np.nan_to_num(offset), 0).astype(np.int64)
    return replace(stamps, whole=stamps.whole - shift, offset=offset)


def read_numbers(
    cells: pa.Array, decimal: str | None, separator: str, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Each number as a whole part and a rest. The rest is NaN where a cell is no number."""
    values = None
    if decimal == "point" or (decimal is None and separator != ";"):
        with suppress(pa.ArrowInvalid):
            values = cells.cast(pa.float64()).to_numpy()
    if values is None:
        cells = _plain(cells, decimal, separator, findings)
        values = cells.cast(pa.float64()).to_numpy()
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    whole, large = np.zeros(len(values), np.int64), np.flatnonzero(np.abs(values) >= LARGE)
    if len(large):
        whole[large], values[large] = _split(cells.take(large), values[large])
    return whole, values


def _plain(cells: pa.Array, decimal: str | None, separator: str, findings: Findings) -> pa.Array:
    """The numbers with a decimal point and no grouping, and `nan` for anything else."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    valid = {mark: matching(cells, form) for mark, form in _FORMS.items()}
    decimal = decimal or _decimal_mark(cells, valid, separator, findings)
    cells = pc.replace_substring_regex(cells, f"[{',' if decimal == 'point' else '.'} '\u2019]", "")
    if decimal == "comma":
        findings.note("Its numbers have a decimal comma.")
        cells = pc.replace_substring(cells, ",", ".")
    return pc.if_else(pa.array(valid[decimal]), cells, pa.scalar("nan", TEXT))


def shared_decimal(cells: pa.Array, separator: str, findings: Findings) -> str | None:
    """The decimal mark of the numbers among some cells, if any of those has a comma."""
    cells = cells.filter(matching(cells, NUMERAL))
    if not matching(cells, ",").any():
        return None
    valid = {mark: matching(cells, form) for mark, form in _FORMS.items()}
    return _decimal_mark(cells, valid, separator, findings)


def _decimal_mark(
    cells: pa.Array, valid: dict[str, np.ndarray], separator: str, findings: Findings
) -> str:
    point, comma = (int(valid[mark].sum()) for mark in _FORMS)
    if point != comma or (valid["point"] != valid["comma"]).any():
        return "point" if point >= comma else "comma"
    for character, mark in ((",", "comma"), (".", "point")):
        marked = mask(pc.match_substring(cells, character)) & valid[mark]
        if not marked.any():
            continue
        cell = cells[int(marked.argmax())].as_py()
        if mark == "point" and separator != ";":
            return mark
        other = "point" if mark == "comma" else "comma"
        # A log that fits both readings has three digits after every mark.
        if separator == ";" and marked.sum() == point:
            findings.doubt(
                f"{quote(cell)} is read with a decimal {mark}. If it means "
                f"{cell.replace(character, '')}, add --decimal {other}."
            )
            return mark
        raise findings.error(
            f"its times are ambiguous: {quote(cell)} may mean {cell.replace(',', '.')} (add "
            f"--decimal {mark}) or {cell.replace(character, '')} (add --decimal {other})."
        )
    return "point"


def _split(cells: pa.Array, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.trunc(values).astype(np.int64)
    rest = values - whole
    # A float stands for its shortest decimal, as it would if it were written out.
    for digits in range(9, 0, -1):
        rounded = np.round(values - whole, digits)
        rest = np.where(whole + rounded == values, rounded, rest)
    written = matching(cells, r"^-?\d+(\.\d*)?$")
    if written.any():
        point = pa.scalar(".", TEXT), pa.scalar("", TEXT)
        parts = pc.split_pattern(pc.binary_join_element_wise(cells.filter(written), *point), ".")
        whole[written] = pc.list_element(parts, 0).cast(pa.int64()).to_numpy()
        digits_after = pc.list_element(parts, 1)
        fraction = pc.binary_join_element_wise(pa.scalar("0", TEXT), digits_after, point[0])
        rest[written] = np.copysign(fraction.cast(pa.float64()).to_numpy(), values[written])
    return whole, rest
