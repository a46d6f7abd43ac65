import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import tdbcur_wrap as tw
from tdbcur_wrap.sampling.saltelli import recognise
from tdbcur_wrap.sampling.samples import make_samples

NORMAL, UNIT = stats.norm(), stats.uniform()
COVARIANCE = np.array([[4e-20, -1.2e-5], [-1.2e-5, 1e10]])


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_independent_parameters_take_the_designs_levels_in_order(design):
    """These are the numbers of every release, and a constant does not disturb them."""
    rng = np.random.default_rng(5)
    engines = {"lhs": stats.qmc.LatinHypercube, "sobol": stats.qmc.Sobol}
    levels = engines[design](3, rng=rng).random(16) if design in engines else rng.random((16, 3))
    samples = tw.draw({"g": 9.8, "a": stats.gamma(2), "xi": stats.norm([0, 1])}, 16, design=design, seed=5)
    assert_array_equal(samples["a"], stats.gamma(2).ppf(levels[:, 0]))
    assert_array_equal(samples["xi"], stats.norm([0, 1]).ppf(levels[:, 1:]))


def test_constants_choices_and_a_field():
    field = tw.RandomField(np.arange(20), length=5, terms=3)
    wanted = {"n": 3, "s": "wet", "v": [[1.5, 2]], "wall": ["a", "bc"], "k": range(2, 10, 2), "on": [True, False]}
    samples = tw.draw(wanted | {"xi": field}, 400, design="lhs")
    for name, value in {"n": 3, "s": "wet", "v": [1.5, 2]}.items():
        assert_array_equal(samples[name], np.array([value] * 400), strict=True)
    for name in "wall", "k", "on":
        assert_array_equal(
            np.sort(samples[name]), np.repeat(sorted(wanted[name]), 400 // len(wanted[name])), strict=True
        )
    assert_allclose(np.cov(samples["xi"].T), np.eye(3), atol=0.15)


@pytest.mark.parametrize(
    ("joint", "mean", "covariance", "design"),
    [
        (
            stats.multivariate_normal([0, 1e5], stats.Covariance.from_cholesky(np.linalg.cholesky(COVARIANCE))),
            [0, 1e5],
            COVARIANCE,
            "sobol",
        ),
        (stats.multivariate_normal([1, 2], np.ones((2, 2)), allow_singular=True), [1, 2], np.ones((2, 2)), "lhs"),
        (stats.multivariate_t([1, 2], [[2, 1], [1, 3]], df=10), [1, 2], 1.25 * np.array([[2, 1], [1, 3]]), "sobol"),
        (stats.dirichlet([1, 3]), [0.25, 0.75], 3 / 80 * np.array([[1, -1], [-1, 1]]), "sobol"),
        (stats.multinomial(8, [0.25, 0.75]), [2, 6], 1.5 * np.array([[1, -1], [-1, 1]]), "random"),
    ],
)
def test_a_joint_distribution_has_its_moments(joint, mean, covariance, design):
    values = tw.draw({"v": joint}, 4096, design=design)["v"]
    assert (abs(values.mean(axis=0) - mean) < 0.05 * np.sqrt(np.diag(covariance))).all()
    assert_allclose(np.cov(values.T), covariance, rtol=0.07)
    assert_array_equal(tw.draw({("a", "b"): joint}, 4096, design=design)["b"], values[:, 1])


class LikeChaospy:
    def __len__(self):
        return 2

    def inv(self, levels):
        return np.cumsum(levels, axis=0)


class LikeOpenTurns:
    def getDimension(self):
        return 2

    def computeSequentialConditionalQuantile(self, levels):
        return [levels[0], levels[0] + levels[1]]


@pytest.mark.parametrize("joint", [LikeChaospy(), LikeOpenTurns()])
def test_other_libraries_joint_distributions_are_drawn_by_their_transforms(joint):
    levels = tw.draw({"v": stats.uniform([0, 0])}, 8, design="sobol")["v"]
    assert_array_equal(tw.draw({"v": joint}, 8, design="sobol")["v"], levels.cumsum(axis=1))


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_correlation_is_that_of_the_normal_scores_in_each_of_its_forms(design):
    wanted = {"a": stats.lognorm(1), "g": 1.0, "xi": stats.uniform([0, 0])}
    matrix = np.array([[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]])
    labelled = pd.DataFrame(matrix[::2, ::2], *[["xi[1]", "a"]] * 2)
    samples, *others = (
        tw.draw(wanted, 4096, design=design, correlation=form) for form in (matrix, {("xi[1]", "a"): -0.7}, labelled)
    )
    scores = np.column_stack([np.log(samples["a"]), special.ndtri(samples["xi"])])
    assert_allclose(np.cov(scores.T), matrix, atol=0.06)
    for other in others:
        assert_allclose(other["a"], samples["a"])
    if design == "lhs":
        assert_array_equal(np.sort(samples["xi"][:, 1] * 4096).astype(int), np.arange(4096))


@pytest.mark.parametrize(
    ("wanted", "options", "message"),
    [
        ({"a": (0, 1)}, {}, "bounds or choices"),
        ({"a": np.ones(3)}, {}, r"list\(array\)"),
        *[({"a": bad}, {}, "all finite numbers, all texts") for bad in ([], [1, "b"], [NORMAL], np.nan, [[1], [1, 2]])],
        ({("a", "b"): NORMAL}, {}, "Name each of its components"),
        ({"a": 1, ("a", "b"): stats.norm([0, 0])}, {}, "two distributions"),
        ({"a": stats.wishart(3, np.eye(2))}, {"design": "lhs"}, "only be drawn at random"),
        ({"a": 1}, {"design": "saltelli"}, "a parameter that varies"),
        (None, {"design": "Saltelli"}, "Did you mean 'saltelli'"),
        (None, {"design": "saltelli", "correlation": {("a", "b"): 0.5}}, "need independent"),
        (None, {"correlation": {("a", "z"): 0.5}}, "names 'z'"),
        (None, {"correlation": {("a", "b"): 0.5, ("b", "a"): 0.4}}, "two different values"),
        (None, {"correlation": {("a", "b"): 1.5}}, "from −1 to 1"),
        (None, {"correlation": {("a", "b"): 0.9, ("a", "c"): 0.9}}, "all these correlations at once"),
        (None, {"correlation": np.eye(2)}, r"each of \['a', 'b', 'c'\]"),
        (None, {"count": 10**8 + 1}, "solve takes up to"),
        (None, {"count": 10**8 // 4, "design": "saltelli"}, "125,000,000 samples"),
        ({"a": stats.norm(np.zeros(10**5))}, {"count": 10**8}, "GB of memory"),
    ],
)
def test_what_cannot_be_drawn_is_refused(wanted, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        tw.draw(wanted or dict.fromkeys("abc", NORMAL), **{"count": 4} | options)


class TestSaltelli:
    def test_it_gives_the_ishigami_functions_indices(self):
        samples = tw.draw(dict.fromkeys("xyz", stats.uniform(-np.pi, 2 * np.pi)), 4000, design="saltelli")
        f = np.sin(samples["x"]) * (1 + 0.1 * samples["z"] ** 4) + 7 * np.sin(samples["y"]) ** 2
        design = recognise(samples)
        total = [np.mean((f[design.a] - f[design.ab[name]]) ** 2) / 2 / f.var() for name in "xyz"]
        assert_allclose(total, [0.5576, 0.4424, 0.2437], atol=0.02)

    def test_it_survives_a_csv_with_vectors_words_and_groups(self, tmp_path):
        wanted = {
            "g": 9.8,
            "wall": ["a", "b"],
            ("xi[0]", "xi[1]"): stats.norm([0, 0]),
            ("p", "q"): stats.dirichlet([1, 2]),
        }
        pd.DataFrame(tw.draw(wanted, 30, design="saltelli")).to_csv(tmp_path / "s.csv", float_format="%.5g")
        design = recognise(make_samples(tmp_path / "s.csv").values)
        assert design.groups == [("wall",), ("xi",), ("p", "q")]
        assert_array_equal(
            [design.a, *design.ab.values(), design.b], np.arange(150).reshape(30, 5).T[[0, 1, 2, 3, 3, 4]]
        )

    @pytest.mark.parametrize("seed", range(24))
    def test_every_usual_layout_is_recognised(self, seed):
        rng = np.random.default_rng(seed)
        count, size = rng.integers(2, 40), 1 + seed // 6
        A, B = rng.random((2, count, size))
        AB, BA = ([np.where(np.arange(size) == i, one, other) for i in range(size)] for one, other in ((B, A), (A, B)))
        blocks = np.array([[A, *AB, B], [A, *AB, *BA, B], [A, B, *AB]][seed % 3])
        xi = (blocks.swapaxes(0, 1) if seed % 2 else blocks).reshape(-1, size)
        design = recognise({"xi": xi})
        assert list(design.ab) == ([f"xi[{i}]" for i in range(size)] if size > 1 else ["xi"])
        assert_array_equal([xi[design.a], xi[design.b], *(xi[each] for each in design.ab.values())], [A, B, *AB])

    def test_other_samples_are_not_taken_for_it(self):
        samples = tw.draw({"a": NORMAL, "b": [1, 2]}, 60, design="saltelli")
        spoilt = samples["a"].copy()
        spoilt[-2] += 1
        factorial = np.array(np.meshgrid([1, 2], np.arange(40))).reshape(2, -1)
        for other in (
            samples | {"a": spoilt},
            {name: each[:-1] for name, each in samples.items()},
            dict(zip("ab", factorial, strict=True)),
            {"a": np.ones(12)},
            tw.draw({"a": [1, 2], "b": [1, 2]}, 240),
        ):
            assert recognise(other) is None


class TestSalib:
    @pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
    def test_its_parameter_file_gives_distributions_and_groups(self, tmp_path, delimiter):
        lines = "# a note\na -1 3\nb 1 100 G logunif\nc 2 0.5 G lognorm\nd 2 0.5 NA norm\ne 4 0.25 NA triang\n"
        (tmp_path / "p.txt").write_text(lines.replace(" ", delimiter).replace(".", "," if delimiter == ";" else "."))
        samples, u = (tw.draw(each, 16) for each in (tmp_path / "p.txt", dict.fromkeys("abcde", UNIT)))
        z = special.ndtri
        e = np.where(u["e"] < 0.25, 2 * np.sqrt(u["e"]), 4 - np.sqrt(12 * (1 - u["e"])))
        expected = 4 * u["a"] - 1, 100 ** u["b"], np.exp(2 + z(u["c"]) / 2), 2 + z(u["d"]) / 2, e
        assert_allclose(list(samples.values()), expected)
        assert recognise(tw.draw(tmp_path / "p.txt", 8, design="saltelli")).groups == [
            ("a",),
            ("b", "c"),
            ("d",),
            ("e",),
        ]

    def test_its_problem_dict_is_not_taken_for_choices(self):
        samples = tw.draw({"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [2, 4]]}, 8)
        assert_array_equal(samples["b"], tw.draw({"a": UNIT, "b": stats.uniform(2, 2)}, 8)["b"])

    @pytest.mark.parametrize(
        ("contents", "message"),
        [
            ("", "names no parameter"),
            ("a,b\n1,2\n", "line 1 is 'a,b'"),
            ("a 0 1\nb 2 1\n", "line 2.*higher upper bound"),
            ("a 0 1\na 0 2\n", "line 2 names 'a' a second time"),
            ("a 0 1 norm\n", "in the place of the group"),
            ("a 0 1 NA normal\n", "Did you mean 'norm'"),
            ("a\t1,234\t2000\n", "decimals or thousands"),
        ],
    )
    def test_a_bad_file_is_refused(self, tmp_path, contents, message):
        (tmp_path / "p.txt").write_text(contents)
        with pytest.raises(tw.TdbCurError, match=message):
            tw.draw(tmp_path / "p.txt", 4)
