"""Synthetic surveys, and the closed forms that they are tested against."""

import numpy as np


def survey_text(electrodes, rows, columns="a b m n", axes=None, topography=()):
    axes = axes or ("x z" if len(electrodes[0]) == 2 else "x y z")
    blocks = [(electrodes, [f"# {axes}"]), (rows, [f"# {columns}"]), (topography, [])]
    lines = [
        line
        for table, header in blocks
        for line in (str(len(table)), *header, *(" ".join(f"{x:.15g}" for x in row) for row in table))
    ]
    return "\n".join(lines) + "\n"


def line(count, spacing=2.0):
    return np.column_stack([spacing * np.arange(count), np.zeros(count)])


def arrays(numbers):
    """Dipole-dipole, Wenner, pole-dipole and pole-pole data along a line of these electrodes."""
    e, count = np.asarray(numbers), len(numbers)
    rows = [[e[i], e[i + 1], e[j], e[j + 1]] for i in range(count) for j in range(i + 2, min(i + 8, count - 1))]
    rows += [[e[0], e[3 * s], e[s], e[2 * s]] for s in range(1, 1 + (count - 1) // 3)]
    rows += [[e[0], 0, e[j], e[j + 1]] for j in range(1, count - 1)]
    return np.array(rows + [[e[0], 0, other, 0] for other in e[1:]])


def resistances(electrodes, rows, potential):
    """From ``potential(source, receiver)`` for one ampere."""
    return np.array(
        [
            sum(
                sign * potential(electrodes[row[i] - 1], electrodes[row[j] - 1])
                for i, j, sign in ((0, 2, 1), (0, 3, -1), (1, 2, -1), (1, 3, 1))
                if row[i] and row[j]
            )
            for row in rows
        ]
    )


def half_space(resistivity):
    def potential(source, receiver):
        image = np.append(source[:-1], -source[-1])
        return resistivity / (4 * np.pi) * sum(1 / np.linalg.norm(each - receiver) for each in (source, image))

    return potential


def two_layers(upper, lower, thickness):
    def potential(source, receiver):
        r, order = np.linalg.norm(source - receiver), np.arange(1, 400)
        images = ((lower - upper) / (lower + upper)) ** order / np.hypot(r, 2 * order * thickness)
        return upper / (2 * np.pi) * (1 / r + 2 * images.sum())

    return potential
