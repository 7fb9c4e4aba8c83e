"""Each test against another implementation, on null data, and on a planted effect."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import AnovaRM, anova_lm

from benchmarks.statistics import SCENES, coverage, share_passing, smooth_noise
from monitor.research.statistics.anova import mixed_anova
from monitor.research.statistics.effects import describe
from monitor.research.statistics.permutation import cluster_test, least_p, permutation_test


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture(scope="module")
def pingouin():
    with warnings.catch_warnings(action="ignore"):
        import pingouin
    return pingouin


def splits(a, b, is_paired):
    """Every way to deal the values anew."""
    if is_paired:
        for swaps in itertools.product([False, True], repeat=len(a)):
            swap = np.reshape(swaps, (-1,) + (1,) * (a.ndim - 1))
            yield np.where(swap, b, a), np.where(swap, a, b)
    else:
        both = np.concatenate([a, b])
        for chosen in itertools.combinations(range(len(both)), len(a)):
            yield both[list(chosen)], np.delete(both, chosen, axis=0)


def scipy_t(a, b, is_paired):
    return (stats.ttest_rel(a, b) if is_paired else stats.ttest_ind(a, b, equal_var=False))[0]


def long(values, groups):
    cells = np.argwhere(np.isfinite(values))
    table = pd.DataFrame(cells, columns=["person", *"abcdef"[: values.ndim - 1]])
    group_of = {row: index for index, rows in enumerate(groups) for row in rows}
    return table.assign(group=table["person"].map(group_of), y=values[tuple(cells.T)])


def by_name(effects):
    return {
        ":".join(["group"] * e.has_group + ["abcdef"[f] for f in e.factors]): e for e in effects
    }


def grouped(*sizes):
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


@pytest.mark.parametrize(("n_a", "n_b", "is_paired"), [(4, 6, False), (7, 7, True)])
def test_exact_p_is_the_share_of_all_splits(rng, n_a, n_b, is_paired):
    a, b = rng.normal(1, 2, n_a), rng.normal(size=n_b)
    null = np.abs([scipy_t(*split, is_paired) for split in splits(a, b, is_paired)])
    expected = np.mean(null >= abs(scipy_t(a, b, is_paired)) - 1e-9)
    assert permutation_test(a, b, is_paired) == (pytest.approx(expected), len(null), True)


@pytest.mark.parametrize("is_paired", [False, True])
def test_drawn_p_is_near_the_t_tests_and_repeats(rng, pingouin, is_paired):
    a, b = rng.normal(0.4, 1, 30), rng.normal(size=30)
    found = permutation_test(a, b, is_paired)
    assert found == permutation_test(a, b, is_paired) == (found.p, 10_000, False)
    expected = pingouin.ttest(a, b, paired=is_paired)["p_val"].item()
    assert found.p == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(("n_a", "n_b", "is_paired"), [(3, 3, False), (3, 4, False), (4, 4, True)])
def test_few_people_reach_no_smaller_p_than_their_splits_allow(rng, n_a, n_b, is_paired):
    a, b = 1e3 + rng.normal(size=(n_a, 20)), rng.normal(size=(n_b, 20))
    floor = least_p(n_a, n_b, is_paired)
    assert permutation_test(a[:, 0], b[:, 0], is_paired).p == pytest.approx(floor)
    assert floor <= cluster_test(a, b, is_paired, permutations=1000)[0].p < 1.5 * floor


def test_effect_sizes_agree_with_pingouin(rng, pingouin):
    a, b = rng.normal(1, 2, 9), rng.normal(size=14)
    ours, theirs = describe(a, b, False), stats.ttest_ind(a, b, equal_var=False)
    assert ours["hedges_g"] == pytest.approx(pingouin.compute_effsize(a, b, eftype="hedges"))
    assert (ours["t"], ours["df"], ours["p_value"]) == pytest.approx(
        (theirs[0], theirs.df, theirs[1])
    )
    assert ours["difference_ci"] == pytest.approx(tuple(theirs.confidence_interval()))
    ours, theirs = describe(b[:9], a, True), stats.ttest_rel(b[:9], a)
    assert ours["hedges_g"] == pytest.approx(theirs[0] / 3 * (1 - 3 / 31))
    assert ours["difference_ci"] == pytest.approx(tuple(theirs.confidence_interval()))
    tails = stats.nct.cdf(theirs[0], 8, 3 * np.array(ours["hedges_g_ci"]))
    assert tails == pytest.approx([0.975, 0.025])


@pytest.mark.parametrize("shift", [0, 1e-9, 30, 300, -1e4, 1e6])
def test_intervals_are_finite_for_any_effect(rng, shift):
    a = rng.normal(size=6)
    found = describe(a + shift, a, False)
    assert found["hedges_g_ci"][0] < found["hedges_g"] < found["hedges_g_ci"][1] < 1e7
    (effect,) = mixed_anova(np.concatenate([a + shift, a]), grouped(6, 6))
    assert 0 <= effect.eta_squared_ci[0] <= effect.eta_squared_ci[1] <= 1


def test_intervals_hold_the_truth():
    assert all(0.9 <= share <= 0.99 for _, share in coverage(250))


def masses(t, threshold):
    found = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * t > threshold)
        found += [t[labels == label].sum() for label in range(1, count + 1)]
    return sorted(found, key=lambda mass: -abs(mass))


@pytest.mark.parametrize("shape", [(40,), (8, 12)])
@pytest.mark.parametrize(("n_a", "n_b", "is_paired"), [(4, 6, False), (7, 7, True)])
def test_clusters_agree_with_a_plain_enumeration(rng, shape, n_a, n_b, is_paired):
    a, b = smooth_noise(rng, n_a, shape), smooth_noise(rng, n_b, shape)
    a[..., :4] += 3.0  # Opposite effects that touch must stay two clusters.
    a[..., 4:9] -= 3.0
    threshold = stats.t.isf(0.025, n_a - 1 if is_paired else n_a + n_b - 2)
    expected = masses(scipy_t(a, b, is_paired), threshold)
    null = [masses(scipy_t(*split, is_paired), threshold) for split in splits(a, b, is_paired)]
    largest = np.array([abs(each[0]) if each else 0 for each in null])
    found = cluster_test(a, b, is_paired, permutations=3000)
    assert min(expected) < 0 < max(expected)
    assert [cluster.mass for cluster in found] == pytest.approx(expected)
    exact = [np.mean(largest >= abs(mass) - 1e-6) for mass in expected]
    assert [cluster.p for cluster in found] == pytest.approx(exact, abs=1e-9 if is_paired else 0.03)
    assert scipy_t(a, b, is_paired)[found[0].mask].sum() == pytest.approx(expected[0])


@pytest.mark.parametrize("is_paired", [False, True])
def test_missing_and_constant_points_join_no_cluster(rng, is_paired):
    a, b = 9 + rng.normal(size=(8, 9)), rng.normal(size=(8, 9))
    a[:, 2] = b[:, 2] = np.nan
    a[:, 6] = b[:, 6] = 0.1
    found = [np.flatnonzero(c.mask).tolist() for c in cluster_test(a, b, is_paired, 0.05, 200)]
    assert sorted(found) == [[0, 1], [3, 4, 5], [7, 8]]


@pytest.mark.parametrize("sizes", [(8, 8), (7, 7, 7), (5, 9, 12)])
def test_mixed_anova_agrees_with_pingouin(rng, pingouin, sizes):
    values = rng.normal(size=(sum(sizes), 4)) * [1, 1, 2, 4] + [0, 1, 0, 1]
    ours = by_name(mixed_anova(values, grouped(*sizes)))
    table = long(values, grouped(*sizes))
    with warnings.catch_warnings(action="ignore"):
        theirs = pingouin.mixed_anova(table, "y", "a", "person", "group")
    for name, (_, row) in zip(("group", "a", "group:a"), theirs.iterrows(), strict=True):
        if name != "a" or len(set(sizes)) == 1:  # There, pingouin weighs groups by their size.
            found = ours[name].f, *ours[name].df, ours[name].p_uncorrected, ours[name].eta_squared
            assert found == pytest.approx(tuple(row[["F", "DF1", "DF2", "p_unc", "np2"]]))
    centred = np.concatenate([values[rows] - values[rows].mean(axis=0) for rows in grouped(*sizes)])
    assert ours["a"].epsilon == pytest.approx(pingouin.epsilon(pd.DataFrame(centred)))


def test_sphericity_correction_agrees_with_pingouin(rng, pingouin):
    values = rng.normal(size=(12, 4, 2)) * np.array([1, 1, 2, 4])[:, None]
    with warnings.catch_warnings(action="ignore"):
        theirs = pingouin.rm_anova(long(values, grouped(12)), "y", ["a", "b"], "person")
    ours = mixed_anova(values, grouped(12))
    assert [each.epsilon for each in ours] == pytest.approx(theirs["eps"].tolist())
    assert [each.p for each in ours] == pytest.approx(theirs["p_GG_corr"].tolist())


def test_four_within_factors_agree_with_statsmodels(rng):
    values = rng.normal(size=(5, 2, 3, 2, 2))
    theirs = AnovaRM(long(values, grouped(5)), "y", "person", list("abcd")).fit().anova_table
    ours = by_name(mixed_anova(values, grouped(5)))
    assert len(ours) == len(theirs) == 15
    for name, row in theirs.iterrows():
        assert (ours[name].f, *ours[name].df, ours[name].p_uncorrected) == pytest.approx(tuple(row))


def test_unequal_groups_with_six_factors_agree_with_a_type_iii_regression(rng):
    values, groups = rng.normal(size=(13, 2, 2, 2, 2, 2, 2)), grouped(3, 4, 6)
    ours = by_name(mixed_anova(values, groups))
    assert len(ours) == 127
    for term in ("a", "b:e", "a:b:c:d:e:f"):
        table = long(values, groups)
        table["y"] *= np.prod([2 * table[factor] - 1 for factor in term.split(":")], axis=0)
        scores = table.groupby("person").mean()
        theirs = anova_lm(ols("y ~ C(group, Sum)", scores).fit(), typ=3)["F"].tolist()
        assert [ours[term].f, ours[f"group:{term}"].f] == pytest.approx(theirs[:2])


def test_empty_cells_agree_with_nested_regressions(rng):
    values = rng.normal(size=(6, 3, 2, 3))
    values[:, 0, :, 2] = np.nan
    table, ours = long(values, grouped(6)), by_name(mixed_anova(values, grouped(6)))
    terms = [term for n in (1, 2, 3) for term in itertools.combinations("abc", n)]

    def fit(*parts):
        columns = [pd.get_dummies(table.groupby(list(part)).ngroup()) for part in parts]
        design = np.hstack(columns).astype(float)
        solution, _, rank, _ = np.linalg.lstsq(design, table["y"], rcond=1e-9)
        return np.array([((table["y"] - design @ solution) ** 2).sum(), -rank])

    for term in terms:
        others = [("person", *other) for other in [(), *terms] if not set(term) <= set(other)]
        effect, df = fit(*others) - fit(*others, term)
        error, df_error = fit(*others, term) - fit(*others, ("person", *term))
        found = ours[":".join(term)]
        assert (found.f, *found.df) == pytest.approx((effect / df / error * df_error, df, df_error))


def test_confounded_terms_are_not_tested(rng):
    values = rng.normal(size=(8, 2, 2))
    values[:, 0, 1] = np.nan
    assert set(by_name(mixed_anova(values, grouped(8)))) == {"a", "b"}


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("permutation, 12 and 12", 400),
        ("permutation, 5 and 30, skewed", 400),
        ("permutation, 12 pairs", 400),
        ("cluster, curve, 12 and 12", 80),
        ("cluster, curve, 12 pairs", 80),
        ("ANOVA, group, 10 and 14", 200),
        ("ANOVA, within", 200),
        ("ANOVA, group by within", 200),
        ("ANOVA, within, 2 of 12 cells empty", 200),
    ],
)
def test_holds_its_level_and_finds_an_effect(name, runs):
    assert share_passing(SCENES[name], 0, runs) <= stats.binom.isf(0.01, runs, 0.05) / runs
    assert share_passing(SCENES[name], 3, 10) >= 0.9
