"""A comparison's results as tables, and its remarks as messages."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from monitor.cli.output import say, show, show_table
from monitor.core.text import counted, listing

Json = dict[str, Any]
_ALPHA = 0.05
_ALL_ROWS = 16  # A longer table of effects or post-hoc tests shows only those that pass.
_MOST_POST_HOC = 40
_LESSER_CLUSTERS = 0.2  # Above this p, only a test's largest cluster is shown.


def show_results(document: Json) -> None:
    if document["ratios"]:
        _show_ratios(document["ratios"])
        return
    designs = defaultdict(list)
    for data in document["data"]:
        designs[_design(data)].append(data["feature"])
    for design, features in designs.items():
        show(f"{listing(features, 4)}: {design}")
    if rows := document["tests"]:
        exact = sum(row["exact"] for row in rows)
        drawn = f"{max(row['permutations'] for row in rows):,} permutations"
        kind = "exact" if exact == len(rows) else drawn + ", or exact" * bool(exact)
        show(f"\nPermutation tests, two-sided ({kind})")
        _show_differences(rows, "p_adjusted", "p Holm")
    if document["anova"]:
        _show_anova(document["anova"])
    if document["post_hoc"]:
        _show_post_hoc(document["post_hoc"])
    if document["cluster_tests"]:
        _show_clusters(document["cluster_tests"])
    count = sum(len(document[kind]) for kind in ("tests", "anova", "cluster_tests"))
    show(f"\nIntervals are 95 %. 'p Holm' allows for the {counted(count, 'test')} of this run.")


def say_remarks(document: Json) -> None:
    compared = {row["feature"] for row in (*document["data"], *document["ratios"])}

    def about(row: Json) -> str:
        is_general = not row["features"] or compared <= set(row["features"])
        return "" if is_general else f" [{listing(row['features'], 4)}]"

    untested = defaultdict(list)
    for row in document["not_tested"]:
        untested[row["reason"]].append(row["feature"])
    for reason, names in untested.items():
        say(f"Not tested: {listing(names)}: {reason}.")
    people = defaultdict(list)
    for row in document["left_out"]:
        people[row["reason"], about(row)].append(row["person"])
    for (reason, features), names in people.items():
        say(f"Left out {', '.join(names)}: {reason}.{features}")
    blocks = defaultdict(list)
    for row in document["blocks_left_out"]:
        blocks[row["reason"], about(row)].append(f"{row['count']} of {row['person']}")
    noun = "blocks" if document["source"] == "store" else "rows"
    for (reason, features), counts in blocks.items():
        say(f"Left out {noun} ({listing(counts)}): {reason}.{features}")
    if any(
        "no_response" in row["reason"] for row in document["left_out"] + document["blocks_left_out"]
    ):
        say("--keep-unresponsive uses the blocks that are flagged no_response.")
    for row in document["notes"]:
        say(row["text"] + about(row))
    for row in document["warnings"]:
        say(f"Warning: {row['text']}{about(row)}")


def _design(data: Json) -> str:
    sizes: Counter[str | None] = Counter(data["groups"])
    groups = listing(f"{count} {name}" for name, count in sizes.items() if name)
    parts = [f"{len(data['people'])} people" + f" ({groups})" * bool(groups)]
    parts += [
        f"{name} ({listing(levels, 5 if len(levels) < 6 else 2)})"
        for name, levels in data["factors"].items()
    ]
    parts += [f"{name} {_span((ticks[0], ticks[-1]))}" for name, ticks in data["axes"].items()]
    return "; ".join(parts)


def _number(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:#.3g}".rstrip(".")


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _span(ends: Sequence[float]) -> str:
    return f"{ends[0]:g} to {ends[1]:g}"


def _where(row: Json) -> str:
    # A bare number would not say what it is a level of.
    return ", ".join(
        level if level[:1].isalpha() else f"{name} {level}" for name, level in row["where"].items()
    )


def _pair(row: Json) -> list[str]:
    n = f"{row['n'][0]} pairs" if row["paired"] else "{}, {}".format(*row["n"])
    return [row["feature"], f"{row['a']} - {row['b']}", _where(row), n]


def _show_filled(header: list[str], rows: list[list[str]]) -> None:
    """Show a table without its empty columns."""
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    show_table([header[index] for index in used], ([row[index] for index in used] for row in rows))


def _show_differences(rows: list[Json], adjusted: str, heading: str) -> None:
    header = ["feature", "comparison", "in", "n", "means", "difference", "Hedges' g", "p", heading]
    cells = [
        [
            *_pair(row),
            ", ".join(map(_number, row["mean"])),
            "{} [{}, {}]".format(*map(_number, (row["difference"], *row["difference_ci"]))),
            "{:.2f} [{:.2f}, {:.2f}]".format(row["hedges_g"], *row["hedges_g_ci"]),
            _p(row["p_value"]),
            _p(row[adjusted]),
        ]
        for row in rows
    ]
    _show_filled(header, cells)


def _show_anova(rows: list[Json]) -> None:
    show("\nANOVA, with the Greenhouse-Geisser correction")
    is_short = len(rows) <= 2 * _ALL_ROWS
    shown = [row for row in rows if is_short or row["p_value"] <= _ALPHA or len(row["effect"]) == 1]
    cells = [
        [
            row["feature"],
            " × ".join(row["effect"]),
            f"{row['f']:.2f}",
            "{}, {}".format(*row["df"]),
            f"{row['epsilon']:.2f}",
            "{:.2f} [{:.2f}, {:.2f}]".format(
                row["partial_eta_squared"], *row["partial_eta_squared_ci"]
            ),
            _p(row["p_value"]),
            _p(row["p_adjusted"]),
        ]
        for row in shown
    ]
    show_table(["feature", "effect", "F", "df", "epsilon", "partial eta²", "p", "p Holm"], cells)
    if hidden := len(rows) - len(shown):
        show(f"Not shown: {counted(hidden, 'interaction')} with p over {_ALPHA}. --json has all.")


def _show_post_hoc(rows: list[Json]) -> None:
    show(f"\nPost-hoc t tests of the effects with p up to {_ALPHA}, corrected within each effect")
    shown = [row for row in rows if len(rows) <= _ALL_ROWS or row["p_bonferroni"] <= _ALPHA]
    shown = sorted(shown, key=lambda row: row["paired"])[:_MOST_POST_HOC]  # Groups come first.
    if shown:
        _show_differences(shown, "p_bonferroni", "p Bonferroni")
    if hidden := len(rows) - len(shown):
        passing = sum(row["p_bonferroni"] <= _ALPHA for row in rows) - len(shown)
        show(f"Not shown: {counted(hidden, 'test')}, of which {passing} pass. --json has all.")


def _show_clusters(tests: list[Json]) -> None:
    permutations, alpha = tests[0]["permutations"], tests[0]["cluster_alpha"]
    show(
        f"\nCluster tests, two-sided (up to {permutations:,} permutations; points at p < {alpha:g})"
    )
    rows = []
    for test in tests:
        if not test["clusters"]:
            rows.append([*_pair(test), "none", "", "", "", ""])
        for rank, each in enumerate(test["clusters"]):
            if not rank or each["p_value"] <= _LESSER_CLUSTERS:
                extent = ", ".join(f"{name} {_span(ends)}" for name, ends in each["extent"].items())
                numbers = _number(each["difference"]), f"{each['mass']:.1f}"
                rows.append(
                    [*_pair(test), extent, *numbers, _p(each["p_value"]), _p(each["p_adjusted"])]
                )
    header = ["feature", "comparison", "in", "n", "cluster", "difference", "mass", "p", "p Holm"]
    _show_filled(header, rows)
    show(
        "A cluster shows that there is a difference, but not where it starts, nor how large it is."
    )


def _show_ratios(rows: list[Json]) -> None:
    cells = [
        [
            row["feature"],
            row["patient"],
            row["control"],
            _where(row),
            _number(row["patient_value"]),
            _number(row["control_value"]),
            row.get("reason") or _number(row["ratio"]),
        ]
        for row in rows
    ]
    _show_filled(["feature", "patient", "control", "in", "patient's", "control's", "ratio"], cells)
    show("\nEach ratio is of one person against one person, so it has no p-value.")
