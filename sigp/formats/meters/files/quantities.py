"""Which columns of a table are readings. Where headings do not tell, the user is asked."""

import re
from collections import Counter
from collections.abc import Mapping

from sigp.errors import InputError, name_some
from sigp.formats.meters.files import headings
from sigp.formats.meters.files.meanings import as_options, ask
from sigp.formats.meters.files.sheet import Sheet
from sigp.support.choices import Meaning

Flows = Mapping[int, Meaning | None]


def choose_readings(sheet: Sheet, free: list[int], given: Mapping[int, Meaning], shape: str | None) -> dict[int, str]:
    """Of the `free` columns, those that count beside the `given` ones; and with a reason, some that do not."""
    names = {n: sheet.legend(n) for n in (*free, *given)}
    units = {n: unit for n, it in names.items() if (unit := headings.find_unit(it))}
    flows: Flows = {n: given.get(n) or headings.find_flow(it) for n, it in names.items()}
    numeric = [n for n in free if n in units or sheet.has_numbers(n)]
    usable = [n for n in numeric if not headings.is_other_quantity(names[n]) and not _is_limit(sheet, n)]
    reactive = [n for n in usable if n in units and units[n].reactive]
    active = [n for n in usable if n not in reactive]
    settled = [n for n in given if n not in units or not units[n].reactive]
    if fitting := [n for n in active if n in units]:
        stated = {flows[n] for n in fitting + settled}
        fitting += [n for n in active if flows[n] and flows[n] not in stated and None not in stated]
    else:
        headed = [n for n in active if names[n] and not names[n].startswith("Unnamed:")]
        fitting = [n for n in active if headings.names_value(names[n])] or headed or active
    wanted = ("solar",) if shape == "solar" else ("import", "net")
    if any(flows[n] in wanted for n in settled):
        fitting = [n for n in fitting if flows[n]]
    if shape:
        own = wanted if shape == "solar" else (*wanted, "export")
        fitting, reactive = [n for n in fitting if flows[n] in own] or fitting, []
    if not fitting and not settled:
        example = ask((sheet.key(n), "import") for n in numeric or free or [len(sheet.header) - 1])
        raise InputError(f"{sheet.name}: no column plainly holds readings of power or energy. {example}")
    left = dict.fromkeys(_derived(sheet, {n: flows[n] for n in fitting + settled}), "it follows from the other columns")
    fitting = [n for n in fitting if n not in left]
    _check_use(sheet, fitting, {n: flows[n] for n in fitting + settled})
    if fitting and all(n in units and not units[n].energy and sheet.is_constant(n) for n in fitting):
        # A power that never changes may be a contract, in any language.
        fitting[:0] = [n for n in active if n not in (*fitting, *left) and not why_left_out(sheet, n)[1]]
    rivals = [n for n in settled if flows[n] in map(flows.get, fitting)] + fitting
    if not _add_up(sheet, {n: flows[n] for n in rivals}):
        example = ask((sheet.key(n), flows[n] or "import") for n in rivals)
        raise InputError(f"{sheet.name}: {name_some([names[n] for n in rivals], 20)} all fit as readings. {example}")
    if not _add_up(sheet, {n: flows[n] for n in reactive}):
        left |= dict.fromkeys(reactive, "several columns fit as reactive power")
    return dict.fromkeys(fitting + reactive, "") | left


def why_left_out(sheet: Sheet, column: int) -> tuple[str, bool]:
    """The reason, and whether it is beyond doubt."""
    heading = sheet.legend(column)
    unit, role = headings.find_unit(heading), headings.find_role(heading)
    if headings.names_multiplier(heading):  # some exports have applied theirs, and some have not
        ones = all(re.fullmatch(r"(1([.,]0*)?)?", row[column]) for row in sheet.sample)
        return "a multiplier is not applied; check the energy against a bill", ones
    if _is_limit(sheet, column):
        return "a rating, a contract or a peak", not (unit and unit.energy)
    if headings.is_other_quantity(heading) or (not unit and (headings.names_aside(heading) or role)):
        return "neither power nor energy", True
    if not sheet.has_numbers(column):
        codes = name_some(sheet.codes(column))
        return f"{codes} may be channels" if codes else "no numbers in its first rows", False
    return "other columns fit better" if unit else "it states no unit", False


def _is_limit(sheet: Sheet, column: int) -> bool:
    """A peak in kW is a tariff only beside an off-peak."""
    heading = sheet.legend(column)
    if "peak" in headings.words(heading).split() and (unit := headings.find_unit(heading)) and not unit.energy:
        return not any(re.search("off ?peak", headings.words(it)) for it in sheet.header)
    return headings.names_limit(heading)


def _derived(sheet: Sheet, flows: Flows) -> list[int]:
    """Beside both directions' own columns, the net and the use on site tell nothing more."""
    if "import" not in flows.values() or not {"export", "solar"} & set(flows.values()):
        return []
    uses = [n for n in flows if headings.names_use(sheet.legend(n))]
    drawn = any(flow == "import" and n not in uses for n, flow in flows.items())
    return [n for n in flows if flows[n] == "net"] + uses * (drawn and {"export", "solar"} <= set(flows.values()))


def _check_use(sheet: Sheet, guessed: list[int], flows: Flows) -> None:
    """Meters call their import consumption, and inverters all that the site uses."""
    uses = [sheet.key(n) for n in guessed if headings.names_use(sheet.legend(n))]
    if uses and {"export", "solar"} <= set(flows.values()):
        whole = as_options({sheet.key(n): "ignore" for n in flows if flows[n] == "export"})
        raise InputError(
            f"{sheet.name}: {name_some(uses)} may or may not include the solar that is used on site. "
            f"If it does, pass {whole} and if not, {as_options(dict.fromkeys(uses, 'import'))}"
        )


def _add_up(sheet: Sheet, flows: Flows) -> bool:
    """Whether no two of these columns measure the same thing."""
    counts = Counter(flows.values())
    if None in counts and len(counts) > 1:
        return False
    alike = [sheet.legend(n) for n, flow in flows.items() if counts[flow] > 1]
    return all(map(headings.names_tariff, alike)) and len(set(map(headings.without_unit, alike))) == len(alike)
