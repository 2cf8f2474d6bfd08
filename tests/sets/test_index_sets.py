import functools
import itertools
import math

import numpy as np
import pytest

import distnet
from distnet import ExplicitSet, SmoothnessSet, UniversalSet, WeightedSet
from distnet._kernels.term_table import first_occurrences
from distnet._kernels.terms import concatenate
from distnet._median.screening import Election
from distnet._sets import heads
from distnet._sets.counting import bound_members
from distnet._sets.partitions import cut, in_index_order, members_among
from distnet._sets.patterns import build_patterns

# dim, tau, m: the sizes of K^univ, K_{0,1} and K_{1,1}, and R, from an independent enumeration.
SIZES = {
    (4, 0, 8): (45025, 10496, 2774, 25),
    (4, 0, 10): (341693, 66304, 20161, 29),
    (4, 0, 12): (2318669, 393216, 132433, 31),
    (4, 0, 14): (14543921, 2224128, 809473, 33),
    (4, 0, 16): (86065937, 12124160, 4689153, 37),
    (16, 1, 8): (4379, 2104, 707, 25),
    (16, 1, 10): (39266, 13969, 5134, 29),
    (16, 1, 12): (332440, 89421, 35429, 31),
    (16, 1, 14): (2676251, 555771, 233153, 33),
    (16, 1, 16): (20629786, 3369753, 1476823, 37),
}


def positions(k):
    return [place + 1 for place in reversed(range(k.bit_length())) if k >> place & 1]


@functools.cache
def mu(k, alpha, lam):
    return sum(positions(k)[:alpha]) + lam * sum(positions(k)[alpha : alpha + 1])


def constants(alpha, order):
    series = [1 / math.factorial(a) / (2 ** (1 / order) - 1) ** a for a in range(1, alpha + 1)]
    return series[-1] if series else 1, sum(series)


def bounds(candidates, support, dim, m):
    """The paper's (alpha, lambda, T) for a support."""
    if isinstance(candidates, WeightedSet):
        order, weights = candidates.alpha + candidates.lam, np.array(candidates.weights)
        a, b = constants(candidates.alpha, order)
        subsets = [list(u) for size in range(dim + 1) for u in itertools.combinations(range(dim), size)]
        gamma = 1 + sum(
            weights[u].prod() ** (1 / (order + 0.5)) * ((a * m + b) / candidates.beta) ** len(u) for u in subsets
        )
        own = math.log2(weights[support].prod() or 1e-300) / (order + 0.5) - len(support) * math.log2(candidates.beta)
        return [(candidates.alpha, candidates.lam, order * (m + math.log2(candidates.delta / gamma) + own))]
    room = m - candidates.tau * sum(math.log2(j + 1) for j in support)
    if isinstance(candidates, SmoothnessSet):
        rules = [(candidates.alpha, candidates.lam, constants(candidates.alpha, candidates.alpha + candidates.lam)[1])]
    else:
        rules = [(alpha, 1, constants(alpha, alpha)[1]) for alpha in range(candidates.max_alpha or 8)]
    return [(alpha, lam, (alpha + lam) * (room - math.log2(1 + b ** len(support)))) for alpha, lam, b in rules]


def brute_force(candidates, dim, m):
    """Grow from zero by adding one digit at a time; returns the members and the rejected indices."""
    members, rejected, queue, limits = set(), set(), [(0,) * dim], {}
    while queue:
        index = queue.pop()
        if index in members or index in rejected:
            continue
        support = tuple(j for j in range(dim) if index[j])
        limits[support] = limits.get(support) or bounds(candidates, list(support), dim, m)
        if any(sum(mu(k, alpha, lam) for k in index) <= limit + 1e-9 for alpha, lam, limit in limits[support]):
            members.add(index)
            queue += [
                (*index[:j], index[j] | 1 << d, *index[j + 1 :]) for j in range(dim) for d in range(40 // dim + 4)
            ]
        else:
            rejected.add(index)
    return sorted(members), sorted(rejected)


def walked(rules, ranks_each):
    patterns = build_patterns(rules)
    parts = [partition.terms(rules, patterns) for partition in cut(rules, patterns, ranks_each, 10**6)]
    return concatenate(parts).dense(len(rules.cost)).tolist()


def elected(rules, parts):
    """The survivors of a vote that every candidate wins."""
    election = Election(rules, [np.array([0xFFFF], np.uint16), np.zeros((len(rules.cost), 64), np.uint32)])
    return concatenate([election.survivors(part, parts) for part in range(parts)])


@pytest.mark.parametrize(
    ("candidates", "dim", "m"),
    [
        (UniversalSet(), 1, 1),
        (UniversalSet(), 1, 11),
        (UniversalSet(), 3, 6),
        (UniversalSet(0.7), 5, 6),
        (UniversalSet(1, max_alpha=1), 4, 7),
        (UniversalSet(max_alpha=2), 2, 8),
        (SmoothnessSet(0, 0.3), 3, 5),
        (SmoothnessSet(1, 0.5, tau=1), 3, 8),
        (SmoothnessSet(2, 0.35), 2, 11),
        (SmoothnessSet(5, 1), 2, 4),
        (WeightedSet(1, 0.75, [0.1, 1, 0, 0.01], beta=2, delta=0.4), 4, 15),
        (WeightedSet(0, 1, [0.5, 0.5]), 2, 17),
    ],
    ids=str,
)
def test_index_set__equals_brute_force(candidates, dim, m, monkeypatch):
    members, rejected = brute_force(candidates, dim, m)
    rules = candidates._rules(dim, m, 60)
    assert bound_members(rules).low <= candidates.size(dim, m) == len(members) <= bound_members(rules).high
    assert candidates.contains(members, m).all()
    assert not candidates.contains(rejected, m).any()
    assert walked(rules, 37) == walked(rules, 10**9)
    assert sorted(map(tuple, walked(rules, 37))) == members
    assert list(map(tuple, concatenate(list(in_index_order(rules, 100))).dense(dim).tolist())) == members
    assert sorted(map(tuple, elected(rules, 1).dense(dim).tolist())) == members
    for name, value in {"_LEAST_LIGHT": 0, "_TIPS_EACH": 32, "_STEMS_EACH": 7}.items():
        monkeypatch.setattr(heads, name, value)
    assert sorted(map(tuple, elected(rules, 3).dense(dim).tolist())) == members


@pytest.mark.parametrize(
    ("candidates", "dim", "m"),
    [
        (UniversalSet(), 2, 14),
        (UniversalSet(), 12, 5),
        (UniversalSet(1), 300, 11),
        (UniversalSet(1 + 4e-10), 8, 11),  # rule 0 holds pairs that rule 1 lacks by a hair
        (UniversalSet(9), 5, 9),
        (SmoothnessSet(0, 1e-8, tau=1), 6, 10),
        (SmoothnessSet(3, 0.2, tau=0.5), 3, 17),
    ],
    ids=str,
)
def test_screening__meets_every_member_once(candidates, dim, m):
    rules = candidates._rules(dim, m, 60)
    terms = elected(rules, 5)
    assert members_among(rules, terms).all()
    assert (
        len(np.unique(first_occurrences(terms)))
        == terms.size
        == sum(part.size for part in in_index_order(rules, 1 << 16))
    )


@pytest.mark.parametrize(("dim", "tau", "m"), SIZES)
def test_size__matches_the_reference(dim, tau, m):
    sets = UniversalSet(tau), SmoothnessSet(0, 1, tau), SmoothnessSet(1, 1, tau)
    replicates = distnet.plan(dim, distnet.Median(m, sets[0])).replicates
    assert (*(each.size(dim, m) for each in sets), replicates) == SIZES[dim, tau, m]
    low, high = bound_members(sets[0]._rules(dim, m, 60))
    assert low <= SIZES[dim, tau, m][0] <= high <= 1.1 * low


def test_size__is_exact_far_past_64_bits():
    # With alpha = 0 a support of d inputs holds C(t - 1, d - 1) 2^(t - d) indices of weight t.
    counts = (
        math.comb(1000, d) * math.comb(t - 1, d - 1) * 2 ** (t - d) for t in range(1, 17) for d in range(1, t + 1)
    )
    assert SmoothnessSet(0, 1).size(1000, 16) == 1 + sum(counts)


def test_contains__leaves_out_digits_past_sixty():
    assert UniversalSet().contains([[2**59], [2**60]], 22).tolist() == [True, False]


@pytest.mark.parametrize(("alpha", "dim", "m"), [(1, 3, 9), (2, 3, 9), (3, 2, 12), (4, 1, 13)])
def test_gray_order__keeps_both_bounds_of_the_proposition(alpha, dim, m):
    rows = [row for row in walked(SmoothnessSet(alpha - 1, 1)._rules(dim, m, 60), 1000) if all(row)]
    assert len(rows) > 200

    def split(k):
        leading = (positions(k) + [0] * alpha)[:alpha]
        return leading, k - sum(1 << (place - 1) for place in leading if place)

    for first, second in itertools.pairwise([[split(k) for k in row] for row in rows]):
        changed = sum(
            a != b for one, other in zip(first, second, strict=True) for a, b in zip(one[0], other[0], strict=True)
        )
        assert changed <= 2 * dim + alpha - 1
        assert all((one[1] ^ other[1]).bit_count() <= 1 for one, other in zip(first, second, strict=True))


def test_explicit_set__counts_an_index_once():
    candidates = ExplicitSet([[0, 1], [5, 0], [0, 1]])
    assert candidates.size(2, 9) == 2
    assert candidates.contains([[5, 0], [0, 5]], 9).tolist() == [True, False]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: UniversalSet(tau=-1), "tau"),
        (lambda: UniversalSet(tau=math.nan), "tau"),
        (lambda: SmoothnessSet(1, 0), "lambda"),
        (lambda: SmoothnessSet(1, 1.5), "lambda"),
        (lambda: SmoothnessSet(0.5, 1), "alpha"),
        (lambda: WeightedSet(1, 1, [1, -1]), "weights"),
        (lambda: WeightedSet(1, 1, [1, 1]).size(3, 10), "2 weights for 3 inputs"),
        (lambda: ExplicitSet([[1, -1]]), "negative"),
        (lambda: ExplicitSet([[1.5]]), "fractional"),
        (lambda: ExplicitSet([1, 2]), "shape"),
        (lambda: UniversalSet(0.3).size(1000, 16), "at least"),
    ],
)
def test_index_set__bad_arguments(make, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        make()
