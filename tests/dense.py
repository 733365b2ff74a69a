"""Textbook calculations with explicit matrices. They share no code with composae."""

import numpy as np


def posterior(y, A, V, S, F):
    """The mean and covariance of theta ~ N(F b, S), b flat, given y ~ N(A theta, V); the restricted
    log likelihood; and the weights of the mean on y."""
    X, inverse = A @ F, np.linalg.inv(A @ S @ A.T + V)
    information = X.T @ inverse @ X
    gain = S @ A.T @ inverse
    gap = F - gain @ X
    weights = gain + gap @ np.linalg.solve(information, X.T @ inverse)
    covariance = S - gain @ A @ S + gap @ np.linalg.solve(information, gap.T)
    P = inverse - inverse @ X @ np.linalg.solve(information, X.T @ inverse)
    loglik = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1] - y @ P @ y) / 2
    return weights @ y, covariance, loglik, weights


def over_grid(cases):
    """The mixture's mean and sd over (mean, covariance, log likelihood, ...) on a grid that is even
    under the prior, and the grid's weights."""
    weights = np.array([case[2] for case in cases])
    weights = np.exp(weights - weights.max())
    weights /= weights.sum()
    mean = weights @ np.array([case[0] for case in cases])
    second = weights @ np.array([np.diag(case[1]) + case[0] ** 2 for case in cases])
    return mean, np.sqrt(second - mean**2), weights


def same(values):
    values = np.asarray(values)
    return (values[:, None] == values).astype(float)


def adjacency(labels, pairs):
    position, matrix = {label: k for k, label in enumerate(labels)}, np.zeros((len(labels),) * 2)
    for a, b in pairs:
        if a != b:
            matrix[position[a], position[b]] = matrix[position[b], position[a]] = 1
    return matrix


def icar(graph):
    reach = np.linalg.matrix_power(graph + np.eye(len(graph)), len(graph)) > 0
    result = np.eye(len(graph))
    for part in np.unique(reach, axis=0):
        if part.sum() > 1:
            own = graph[np.ix_(part, part)]
            inverse = np.linalg.pinv(np.diag(own.sum(axis=1)) - own, rcond=1e-10)
            result[np.ix_(part, part)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return result


def sar(graph, rho):
    root = np.eye(len(graph)) - rho * graph / np.maximum(graph.sum(axis=1), 1)[:, None]
    return np.linalg.inv(root.T @ root)


def ward_matrices(table, tau):
    """y, A, V, S and F of the ward model, with theta = (severity, bias)."""
    one = np.eye(len(table))
    y = np.concatenate([table["reported"], table["bias"]])
    V = np.diag(np.concatenate([table["reported_se"], table["bias_se"]]) ** 2)
    return (y, np.kron([[1, 1], [0, 1]], one), V, np.kron(tau, one), np.kron(np.eye(2), np.ones((len(table), 1))))
