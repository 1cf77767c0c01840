"""Which variant each variant of a sweep is compared with.

An experiment's `reference` is usually one variant's whole name. With axes it may be a part of
several names: `baseline` is in `baseline,max_train=50` and in `baseline,max_train=100`. Each of
those is then the reference for the variants at its point, such as `fused,max_train=50`.
"""

from collections.abc import Collection

from pvjax.report.results import Results


def matching_names(reference: str | None, names: Collection[str]) -> list[str]:
    """Return the variants that a `reference` means: the one of that name, or one at each point."""
    if not reference:
        return []
    if reference in names:
        return [reference]
    matching = [name for name in names if f",{reference}," in f",{name},"]
    # A longer name is that of another variant, such as `baseline,wide`, at some point.
    fewest_commas = min((name.count(",") for name in matching), default=0)
    return [name for name in matching if name.count(",") == fewest_commas]


def references_by_name(reference: str | None, names: Collection[str]) -> dict[str, str]:
    """Pair variants with their references.

    Args:
        reference: The experiment's `reference`.
        names: The names of all variants.

    Returns:
        Each variant's reference, by the variant's name. The references themselves are left out,
        and so is a variant at a point where there is none.
    """
    references = matching_names(reference, names)
    if references == [reference]:
        return {name: references[0] for name in names if name != reference}

    # A point is what stands before and after the reference in a name. A variant at that point has
    # the same words at both ends, and others between them.
    by_point: dict[tuple[str, ...], str] = {}
    word_counts = set()
    for name in references:
        before, _, after = f",{name},".partition(f",{reference},")
        first_words, last_words = _words(before), _words(after)
        by_point[*first_words, *last_words] = name
        word_counts.add((len(first_words), len(last_words)))

    pairs = {}
    for name in names:
        words = _words(name)
        for first, last in sorted(word_counts):
            found = by_point.get((*words[:first], *words[len(words) - last :]))
            if found and found != name:
                pairs[name] = found
    return pairs


def without_reference(reference: str | None, names: Collection[str]) -> list[str]:
    """Name the variants that are compared with nothing, as their point has no reference."""
    references = matching_names(reference, names)
    if not references:
        return []
    paired = references_by_name(reference, names)
    return [name for name in names if name not in paired and name not in references]


def references_of(results: Results) -> list[str]:
    """Name the variants of a sweep that others are compared with."""
    return matching_names(results.reference, _variant_names(results))


def is_paired_by_point(results: Results) -> bool:
    """Tell whether the sweep has a reference at each of several points."""
    return len(references_of(results)) > 1


def _variant_names(results: Results) -> Collection[str]:
    """Return the name of each planned variant once."""
    return dict.fromkeys(trial.variant_name for trial in results.planned)


def _words(name: str) -> list[str]:
    """Split a name, or a part of one, at its commas."""
    return [word for word in name.split(",") if word]
