"""Federated learning with the gradients averaged over the air. Writes federated.png.

Five users train one softmax classifier. Each holds two of the ten classes, so a user that the
link loses takes its classes with it. The data is synthetic.
"""

import argparse
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

from ofdmfas.flows import Link, Scenario

USERS, CLASSES, FEATURES = 5, 10, 63
SAMPLES = 200  # of each class
SIZES = np.geomspace(2, 0.1, FEATURES)  # unequal, or one step would solve the task
STEP = 1.0
SCHEMES = {"fixed antennas": "fpa", "fluid antennas": "joint"}


def draw_samples(centres, rng):
    """Points round each class's centre with a constant 1 appended, sorted by class."""
    labels = np.repeat(np.arange(CLASSES), SAMPLES)
    points = SIZES * (centres[labels] + rng.standard_normal((len(labels), FEATURES)))
    return np.column_stack([points, np.ones(len(labels))]), labels


def gradient(model, points, labels):
    """Of the cross-entropy, as a flat vector."""
    miss = softmax(points @ model, axis=1) - np.eye(CLASSES)[labels]
    return (points.T @ miss).ravel() / len(labels)


def train(average, training, test, rounds):
    """The test accuracy after each round, given a way to average the users' gradients."""
    shards = list(zip(*(np.split(part, USERS) for part in training), strict=True))
    model, (points, labels), accuracy = np.zeros((FEATURES + 1, CLASSES)), test, []
    for _ in range(rounds):
        gradients = [gradient(model, *shard) for shard in shards]
        model -= STEP * average(gradients).reshape(model.shape)
        accuracy.append(np.mean((points @ model).argmax(1) == labels))
    return accuracy


def train_over_the_air(scenario, training, test, rounds):
    with Link(scenario) as link:  # sounded once, and kept for every round
        return train(lambda gradients: link(gradients).estimate, training, test, rounds)


def plot(curves, title):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, runs), color in zip(curves.items(), ("black", "C1", "C0"), strict=True):
        percent, rounds = 100 * np.array(runs), np.arange(len(runs[0])) + 1
        axes.plot(rounds, percent.mean(0), color=color, label=name)
        axes.fill_between(rounds, percent.min(0), percent.max(0), color=color, alpha=0.15, lw=0)
    axes.set(xlabel="round", ylabel="test accuracy (%)", title=title)
    axes.locator_params("x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", title="mean, and range over channels")
    figure.savefig("federated.png", dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, default=-5.0)
    parser.add_argument("--channels", type=int, default=6)
    parser.add_argument("--rounds", type=int, default=30)
    args = parser.parse_args()

    rng = np.random.default_rng(0)
    centres = 0.4 * rng.standard_normal((CLASSES, FEATURES))
    task = draw_samples(centres, rng), draw_samples(centres, rng), args.rounds
    curves = {"ideal link": [train(partial(np.mean, axis=0), *task)]}
    for name, scheme in SCHEMES.items():
        scenario = Scenario(snr_db=args.snr_db, control={"scheme": scheme, "effort": 0.1})
        curves[name] = [
            train_over_the_air(scenario.replace(trial=trial), *task)
            for trial in range(args.channels)
        ]
    for name, runs in curves.items():
        mean = np.mean(runs, axis=0)
        print(f"{name:<16}accuracy {mean[-1]:.1%} at the end, {mean.mean():.1%} over all rounds")
    plot(curves, f"Federated learning at {args.snr_db:g} dB, {args.channels} channels")


if __name__ == "__main__":
    main()
