"""Each metric against scikit-learn, scipy, or its formula written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import procrustes
from scipy.spatial.distance import pdist, squareform
from sklearn import metrics
from sklearn.cluster import KMeans
from sklearn.cross_decomposition import CCA
from sklearn.decomposition import PCA
from sklearn.feature_selection import mutual_info_classif, mutual_info_regression
from sklearn.manifold import trustworthiness
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from eegdr_lib.evaluation import dependence, geometry, quality

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 7)) * np.arange(1, 8)
Z = np.tanh(X[:, 3:] / 4) @ RNG.normal(size=(4, 4)) + 0.3 * RNG.normal(size=(300, 4))


def centred(kernel):
    return kernel - kernel.mean(axis=0) - kernel.mean(axis=1, keepdims=True) + kernel.mean()


def test_hsic_on_smooth_heavy_tailed_and_clumped_dimensions():
    base = RNG.normal(size=(400, 4))
    on_bound = np.maximum(base[:, 0], 0.9)  # four in five alike, so the median bandwidth collapses
    z = np.c_[
        base, base[:, 0] ** 2, np.exp(3 * base[:, 1]), on_bound, base[:, 2].round(), np.ones(400)
    ]
    kernels = []
    for column in ((z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)).T:
        squares = pdist(column[:, None], "sqeuclidean")
        kernels.append(centred(np.exp(-squareform(squares) / (np.median(squares) + 2e-7))).ravel())
    literal = np.array(kernels) @ np.array(kernels).T / 399**2 * (1 - np.eye(9))
    np.testing.assert_allclose(dependence.pairwise_hsic(z), literal, rtol=2e-3, atol=1e-12)
    assert quality.mean_hsic(z) == pytest.approx(literal.sum() / 72, rel=1e-3)


def test_mutual_information():
    z, classes = np.c_[Z, Z[:, 0].round()], np.digitize(X[:, 6], [-3, 3])
    classes[0] = 9  # a class of one
    for y, reference in ((classes, mutual_info_classif), (X[:, 6].round(), mutual_info_regression)):
        ours = dependence.mutual_information(z, y, reference is mutual_info_classif, seed=1)
        np.testing.assert_allclose(ours, reference(z, y, random_state=1), atol=2e-3)


def test_geometry():
    found = geometry.preservation(X, Z)
    expected = [trustworthiness(X, Z, n_neighbors=10), trustworthiness(Z, X, n_neighbors=10)]
    expected.append(np.corrcoef(pdist(X), pdist(Z))[0, 1])
    np.testing.assert_allclose(list(found.values()), [*expected, np.mean(expected)])


def test_latents_that_share_a_reference_score_as_they_do_alone():
    latents = [Z, X[:, :2], X[::-1]]
    shared = geometry.row_blocks(geometry.distance_matrix(X))
    for together, z in zip(geometry.preservation_by_each(shared, latents), latents, strict=True):
        assert together == pytest.approx(geometry.preservation(X, z))


def test_moments_gathered_over_many_blocks():
    z = np.random.default_rng(1).normal(size=(5000, 3)).cumsum(axis=0).astype(np.float32) + 1000
    exact = z.astype(float)
    expected = StandardScaler().fit(exact).transform(exact[:50])
    np.testing.assert_allclose(geometry.standardise(z[:50], z), expected, atol=1e-5)
    shares = PCA(svd_solver="full").fit(exact).explained_variance_ratio_
    np.testing.assert_allclose(quality.principal_variances(z), shares)


def test_a_constant_latent_preserves_nothing():
    found = geometry.preservation(X, np.ones((300, 2)))
    assert max(found["trustworthiness"], found["continuity"]) < 0.6
    assert found["distance_correlation"] == 0


def test_similarity():
    def cka(one, other):
        return np.corrcoef(centred(one).ravel(), centred(other).ravel())[0, 1]

    def rbf(z):
        squares = pdist(z, "sqeuclidean")
        return np.exp(-squareform(squares) / (2 * np.median(squares)))

    near = [NearestNeighbors(n_neighbors=10).fit(z).kneighbors()[1] for z in (X, Z)]
    expected = {
        "linear_cka": cka(X @ X.T, Z @ Z.T),
        "rbf_cka": cka(rbf(X), rbf(Z)),
        "cca": np.corrcoef(np.hstack(CCA(1, tol=1e-12).fit_transform(X, Z)).T)[0, 1],
        "distance_geometry": np.corrcoef(pdist(X), pdist(Z))[0, 1],
        "knn_jaccard": np.mean([len({*a} & {*b}) / len({*a} | {*b}) for a, b in zip(*near)]),
        "procrustes": procrustes(PCA(4).fit_transform(X), Z)[2],
    }
    found = geometry.similarity(["x", "z"], [X, Z]).set_index("metric")["value"]
    assert found.to_dict() == pytest.approx(expected, rel=1e-6)


def test_similarity_ignores_rotation_scale_and_shift():
    moved = 3 * Z @ np.linalg.qr(RNG.normal(size=(4, 4)))[0] + 5
    found = geometry.similarity(["z", "moved"], [Z, moved]).set_index("metric")["value"]
    assert found["procrustes"] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(found.drop("procrustes"), 1)


def test_dimensionality():
    z = np.c_[X, 0.01 * X[:, 0]]
    found, shares = quality.dimensionality(z, z), PCA().fit(z).explained_variance_ratio_
    assert (found["active_units"], found["efficiency"]) == (7, 7 / 8)
    assert found["explained_variance_top5"] == pytest.approx(shares[:5].sum())
    assert found["effective_dimensionality"] == PCA(0.95).fit(z).n_components_
    p = z.var(axis=0) / z.var(axis=0).sum()
    assert found["variance_entropy"] == pytest.approx(-np.sum(p * np.log(p)) / np.log(8))
    assert quality.dimensionality(geometry.standardise(z), z)["active_units"] == 8


def test_cluster_indices():
    clusters = KMeans(5, n_init=10, random_state=42).fit_predict(Z)
    for name, value in quality.cluster_indices(Z, 42).items():
        assert value == pytest.approx(getattr(metrics, f"{name}_score")(Z, clusters))
    assert quality.cluster_indices(np.ones((20, 2)), 42) == {}


def test_icc_of_shrout_and_fleiss_example_and_of_unequal_groups():
    ratings = np.array(
        [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    )
    found = quality.intraclass_correlation(ratings.reshape(-1, 1) * 1.0, np.arange(24) // 4)
    assert found[0] == pytest.approx(0.17, abs=0.005)
    groups = np.repeat(np.arange(3000), RNG.integers(1, 9, 3000))
    z = np.sqrt(0.7) * RNG.normal(size=(3000, 1))[groups] + np.sqrt(0.3) * RNG.normal(
        size=(len(groups), 1)
    )
    assert quality.intraclass_correlation(z, groups)[0] == pytest.approx(0.7, abs=0.02)


def test_composites():
    names = ["hsic", "efficiency", "silhouette", "davies_bouldin", "calinski_harabasz"]
    wide = pd.DataFrame([[0.1, 0.5, 0.6, 0.5, 100], [0.2, 1, 0.3, 2, 400]], ["a", "b"], names)
    table = wide.rename_axis("method").reset_index().melt("method", var_name="metric")
    found = quality.add_composites(table.assign(scaling="raw", task="")).set_index(
        ["method", "metric"]
    )
    assert found.loc[("a", "structure_quality"), "value"] == pytest.approx(0.45)
    assert found.loc[("a", "cluster_composite"), "value"] == pytest.approx((0.6 + 0.75 + 0.25) / 3)
