"""From a list of dated layers to a stack: which are bands, and which are masks."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mixmod._core.errors import listing, warn
from mixmod._core.times import as_times, spell
from mixmod.io.rasters._matching import check_units
from mixmod.io.rasters._quality import quality_called
from mixmod.io.rasters._raster import raster_of
from mixmod.io.rasters._sources import Source
from mixmod.series._entries import Entry
from mixmod.series._roles import check_days, roles_of
from mixmod.series._stack import Flags, Stack, Visit

#: Like bands of two sensors lie this close, as the near infrared of Landsat 5 and 8 does.
_SAME_WAVELENGTH = 0.05


def assemble(
    name: str,
    entries: Sequence[Entry],
    bands: Sequence[str] | None,
    cloud: str | None,
    is_ordered: bool = False,
) -> Stack:
    """The stack of these layers, with its dates in rising order unless they already have their order."""
    names = list(dict.fromkeys(entry.name for entry in entries))
    coded = {each: quality for each in names if (quality := quality_called(each))}
    plain = [each for each in names if each not in coded]
    chosen, cloud, days = roles_of(name, plain, bands, None if cloud in coded else cloud)
    times = as_times([entry.time for entry in entries])
    used = [(time, entry) for time, entry in zip(times, entries, strict=True) if entry.layer.facts.good]
    keys = list(
        dict.fromkeys(
            (time, each.repeat) for time, each in zip(times, entries, strict=True) if each.name in chosen
        )
    )
    visits = {key: Visit() for key in (keys if is_ordered else sorted(keys))}
    for time, (_, repeat, called, layer) in used:
        own = (
            [visits.get((time, repeat))]
            if repeat is not None
            else [v for (t, _), v in visits.items() if t == time]
        )
        for visit in filter(None, own):
            if called in visit.values:
                files = listing(dict.fromkeys(each.source.name for each in (visit.values[called], layer)))
                raise ValueError(f"{files} give the band {called!r} twice for {spell(time)}; give only one")
            if called in chosen:
                visit.values[called] = layer
            if called == cloud or called in coded:
                visit.clouds.append((layer, coded.get(called) or Flags(layer)))
            if called == days:
                visit.days = layer
    times = as_times([time for time, _ in visits])
    if days is not None:
        check_days(days, times, len(times))
    stack = Stack(name, times, tuple(chosen), list(visits.values()), days_of_year=True)
    _check_complete(stack)
    _check_alike(stack)
    sources = dict.fromkeys(layer.source for layer in stack.visits[0].values.values())
    notes = list(dict.fromkeys(note for source in sources for note in source.notes))
    if notes and not sources.keys() >= set(stack.sources()):
        notes[0] = f"Of the first date: {notes[0][0].lower()}{notes[0][1:]}"
    notes += [f"Its cloud mask is {mask!r}." for mask in (cloud, *coded) if mask is not None]
    return replace(stack, notes=tuple(dict.fromkeys(notes)))


def _check_complete(stack: Stack) -> None:
    dated = list(zip(map(spell, stack.times), stack.visits, strict=True))
    if not any(len(visit.values) == len(stack.quantities) for _, visit in dated):
        kinds = {tuple(visit.values): date for date, visit in reversed(dated) if visit.values}
        if not set.intersection(*map(set, kinds or [()])):
            found = "; ".join(f"{date} has {listing(names, 13)}" for names, date in list(kinds.items())[:2])
            raise ValueError(f"the dates of {stack.name} have no band in common ({found}); name them alike")
    for name in stack.quantities:
        if lacking := [date for date, visit in dated if name not in visit.values]:
            warn(f"the band {name!r} is absent on {listing(lacking, 3)}, where it counts as missing")
    unmasked = [date for date, visit in dated if not visit.clouds]
    if 0 < len(unmasked) < len(dated):
        warn(f"there is no cloud mask for {listing(unmasked, 3)}, so those dates count as clear")


def _check_alike(stack: Stack) -> None:
    """A band must mean the same on every date. Landsat 7's B4 is not Landsat 8's."""
    firsts: dict[Source, Source] = {}
    for name in stack.quantities:
        layers = [visit.values[name] for visit in stack.visits if name in visit.values]
        firsts |= {layer.source: layers[0].source for layer in layers}
        measured = [(layer.facts.wavelength, layer.source) for layer in layers if layer.facts.wavelength]
        for (centre, source), (other, other_source) in pairwise(measured):
            is_comparable = source.wavelength_units == other_source.wavelength_units
            if is_comparable and abs(other / centre - 1) > _SAME_WAVELENGTH:
                raise ValueError(
                    f"the band {name!r} has wavelength {centre:g} in {source.name} but {other:g} in "
                    f"{other_source.name}; use the dates of one sensor, or name their bands alike"
                )
    for source, first in firsts.items():
        check_units(raster_of(source), first.units, first.name)
