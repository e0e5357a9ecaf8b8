import numpy as np
import pytest
import torch
from torch import nn

from eegdr_lib.evaluation import mlp, mlp_search
from eegdr_lib.evaluation.validation import Lesson
from eegdr_lib.nn.perceptron import Perceptron
from eegdr_lib.nn.small_perceptron import SmallPerceptron
from eegdr_lib.store.files import read_json


@pytest.mark.parametrize("classes", [0, 3])
def test_both_perceptrons_train_as_plain_torch_layers_do(classes):
    rng, widths = np.random.default_rng(0), [5, 7, 6, max(1, classes)]
    small, searched = SmallPerceptron(widths, 0.0, 20, rng), Perceptron(widths, 0.0, 20)
    plain = nn.Sequential(
        *[nn.Linear(5, 7, False), nn.BatchNorm1d(7), nn.ReLU()],
        *[nn.Linear(7, 6, False), nn.BatchNorm1d(6), nn.ReLU(), nn.Linear(6, widths[-1])],
    )
    plain[-1].bias.data.zero_()
    for matrix, layer, parameter in zip(small.matrices, plain[::3], searched.matrices):
        layer.weight.data, parameter.data = torch.tensor(matrix.T), torch.tensor(matrix)
    networks = nn.ModuleList([plain, searched])
    optimiser = torch.optim.Adam(networks.parameters(), lr=0.01, weight_decay=0.1)
    x = rng.normal(size=(20, 5)).astype(np.float32)
    weights = rng.uniform(0.5, 2, (20, 1)).astype(np.float32)
    wanted = np.eye(3, dtype=np.float32)[np.arange(20) % 3] if classes else x[:, :1] ** 2
    untrained = small.evaluate(x)
    for _ in range(10):
        small.descend(mlp._loss_slopes(small.forward(x), weights, wanted), 0.01, 0.1)
        optimiser.zero_grad()
        for network in networks:
            output, target = network(torch.tensor(x)), torch.tensor(wanted)
            if classes:
                nn.functional.cross_entropy(output, target * torch.tensor(weights)).backward()
            else:
                nn.functional.mse_loss(output, target).backward()
        optimiser.step()
    expected, by_searched = (network.eval()(torch.tensor(x)).detach() for network in networks)
    np.testing.assert_allclose(small.evaluate(x), expected, atol=1e-4)
    np.testing.assert_allclose(by_searched, expected, atol=1e-4)
    assert np.abs(untrained - expected.numpy()).max() > 0.1


def test_dropout_silences_its_share_of_units_and_their_gradients():
    network = SmallPerceptron([1, 4000, 1], 0.25, 2, np.random.default_rng(0))
    output = network.forward(np.array([[1], [-1]], np.float32))  # each unit is active in one row
    before = network.matrices[1].copy()
    network.descend(np.ones_like(output), 0.01, 0)
    assert np.mean(network.matrices[1] == before) == pytest.approx(0.25, abs=0.03)


def test_lessons_of_any_kind_and_size_are_learned_reproducibly():
    x = np.random.default_rng(0).normal(size=(1500, 3)).astype(np.float32)
    thirds = np.digitize(x[:, 2], [-0.4, 0.4])
    truths = [(x[:, 0] * x[:, 1] > 0).astype(int), thirds, 50 + 9 * abs(x[:, 1]), thirds]
    lessons = [
        Lesson(x[:n], y[:n], np.arange(n) // 10, x[1200:], classes)
        for y, n, classes in zip(truths, (1200, 1100, 1150, 400), (2, 3, 0, 3))
    ]
    crossed, three, number, few = (mlp.predict_mlp(each, mlp.Search(1, 15)) for each in lessons)
    for found, y in ((crossed, truths[0]), (three, thirds), (few, thirds)):
        np.testing.assert_allclose(found.sum(axis=1), 1)
        assert found.shape[1] == y.max() + 1 and np.mean(found.argmax(axis=1) == y[1200:]) > 0.85
    assert np.mean((number - truths[2][1200:]) ** 2) < 0.2 * truths[2].var()
    np.testing.assert_array_equal(mlp.predict_mlp(lessons[2], mlp.Search(1, 15)), number)


def test_a_search_prunes_poor_trials_and_resumes_to_the_same_end(tmp_path):
    calls = []

    def run(choice, prune):
        calls.append(choice)
        if len(calls) == 13:
            raise KeyboardInterrupt
        curve = []
        while len(curve) < 20 and not (curve and prune(curve)):
            curve.append(abs(choice["dropout"] - 0.2) + 1 / (1 + len(curve)))
        return curve

    search = mlp.Search(trials=24)
    with pytest.raises(KeyboardInterrupt):
        mlp_search._best_trial(run, search, tmp_path / "a.json")
    resumed = mlp_search._best_trial(run, search, tmp_path / "a.json")
    assert len(calls) == 25
    assert resumed == mlp_search._best_trial(run, search, tmp_path / "b.json")
    trials = read_json(tmp_path / "a.json")
    assert trials == read_json(tmp_path / "b.json")
    assert sum(len(trial["curve"]) for trial in trials) < 0.75 * 24 * 20
    assert resumed == min(trials, key=lambda trial: trial["curve"][0])
