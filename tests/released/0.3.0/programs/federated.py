"""Federated learning on handwritten digits, averaged over the air. Writes federated.png.

Ten clients train one softmax classifier, and each holds about two of the ten digits. Every round
the channel fades anew, and five of them send their gradients. Needs the extra "learning".
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ofdmfas.flows import Link, Scenario

CLIENTS, SERVED, CLASSES = 10, 5, 10
STEP = 1.0
LINKS = {"ideal link": None, "fixed antennas (fpa)": "fpa", "fluid antennas (joint)": "joint"}


def deal(seed):
    """Each client's two shards of the label-sorted training set, and the test set."""
    pixels, digits = load_digits(return_X_y=True)
    images = np.column_stack([pixels / 16, np.ones(len(digits))])
    x, test_x, y, test_y = train_test_split(images, digits, stratify=digits, random_state=seed)
    shards = np.array_split(np.argsort(y, kind="stable"), 2 * CLIENTS)
    hands = np.random.default_rng(seed).permutation(2 * CLIENTS).reshape(CLIENTS, 2)
    held = [np.concatenate([shards[shard] for shard in hand]) for hand in hands]
    return [(x[own], y[own]) for own in held], (test_x, test_y)


def gradient(model, images, digits):
    """Of the cross-entropy, as a flat vector."""
    miss = softmax(images @ model, axis=1) - np.eye(CLASSES)[digits]
    return (images.T @ miss).ravel() / len(digits)


def train(scheme, seed, snr_db, rounds):
    """The test accuracy after each round. A seed gives every link the same clients and fading."""
    clients, (images, digits) = deal(seed)
    model, rng = np.zeros((images.shape[1], CLASSES)), np.random.default_rng(seed)
    keys = {"channel.users": CLIENTS, "control.scheme": scheme or "fpa", "control.effort": 0.1}
    with Link(Scenario(keys, snr_db=snr_db, seed=seed)) as link:
        for _ in range(rounds):
            served = rng.choice(CLIENTS, SERVED, replace=False)
            gradients = [gradient(model, *clients[client]) for client in served]
            mean = link(gradients, users=served).estimate if scheme else np.mean(gradients, axis=0)
            model -= STEP * mean.reshape(model.shape)
            link.redraw()
            yield 100 * np.mean((images @ model).argmax(1) == digits)


def interval(runs):
    """The mean over seeds, and half the width of its 95% interval."""
    return runs.mean(0), stats.t.ppf(0.975, len(runs) - 1) * stats.sem(runs)


def plot(curves, title):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, runs), color in zip(curves.items(), ("black", "C1", "C0"), strict=True):
        rounds, (mean, margin) = np.arange(runs.shape[1]) + 1, interval(runs)
        axes.plot(rounds, mean, color=color, label=name)
        axes.fill_between(rounds, mean - margin, mean + margin, color=color, alpha=0.15, lw=0)
    axes.set(xlabel="round", ylabel="test accuracy (%)", title=title, ylim=(0, 100))
    axes.locator_params("x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", title="mean and 95% interval")
    figure.savefig("federated.png", dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, default=-5.0)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=60)
    args = parser.parse_args()
    curves = {
        name: np.array([[*train(scheme, s, args.snr_db, args.rounds)] for s in range(args.seeds)])
        for name, scheme in LINKS.items()
    }
    ends = {name: runs[:, -10:].mean(1) for name, runs in curves.items()}
    ends["fluid less fixed"] = ends["fluid antennas (joint)"] - ends["fixed antennas (fpa)"]
    print("Accuracy in % over the last ten rounds:")
    for name, end in ends.items():
        print("{:<24}{:.1f} +- {:.1f}".format(name, *interval(end)))
    plot(curves, f"Digits at {args.snr_db:g} dB, {args.seeds} seeds")


if __name__ == "__main__":
    main()
