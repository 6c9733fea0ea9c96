"""A dense BLUPF90, for files that keep strictly to its manual. Nothing here comes from the package."""

import numpy as np


def solve(path):
    """{(effect, level, trait): solution}, all from 1, and the effects that are random."""
    lines = [line.strip() for line in path.read_text().splitlines() if not line.startswith("#")]

    def below(keyword, rows=1, start=0):
        first = lines.index(keyword, start) + 1
        return [line.split() for line in lines[first : first + rows]]

    traits, count = (int(below(f"NUMBER_OF_{what}")[0][0]) for what in ("TRAITS", "EFFECTS"))
    missing = next((float(line.split()[2]) for line in lines if line.startswith("OPTION missing")), 0)
    effects, residual = below("EFFECTS:", count), np.array(below("RANDOM_RESIDUAL VALUES", traits), float)
    keys = [(e + 1, k + 1, t + 1) for e in range(count) for k in range(int(effects[e][traits])) for t in range(traits)]
    place = {key: number for number, key in enumerate(keys)}
    c, b = np.zeros((len(keys), len(keys))), np.zeros(len(keys))

    for row in np.loadtxt(path.with_name(below("DATAFILE")[0][0])):
        cell, w = [None, *row], np.zeros((traits, len(keys)))
        for number, effect in enumerate(effects, 1):
            for trait in (trait for trait in range(traits) if effect[trait] != "0"):
                level, value = cell[int(effect[trait])], 1
                if effect[traits + 1] == "cov":
                    nested = effect[traits + 2 :]
                    level, value = cell[int(nested[trait])] if nested else 1, level
                if level:
                    w[trait, place[number, level, trait + 1]] = value
        y = np.array([cell[int(column)] for column in below("OBSERVATION(S)")[0]])
        weight, seen = next((cell[int(column)] for column in below("WEIGHT(S)")[0]), 1), y != missing
        used, precision = np.flatnonzero(w.any(axis=0)), weight * np.linalg.inv(residual[np.ix_(seen, seen)])
        w = w[seen][:, used]
        c[np.ix_(used, used)] += w.T @ precision @ w
        b[used] += w.T @ precision @ y[seen]

    random = []
    for start in (number for number, line in enumerate(lines) if line == "RANDOM_GROUP"):
        members, kind = [int(word) for word in lines[start + 1].split()], below("RANDOM_TYPE", 1, start)[0][0]
        levels = int(effects[members[0] - 1][traits])
        inverse = np.eye(levels) if kind == "diagonal" else _inverse(path.with_name(lines[start + 5]), kind, levels)
        options = {words[1]: words[2:] for words in map(str.split, lines) if words[:1] == ["OPTION"]}
        if kind != "diagonal" and "SNP_file" in options:
            _add_genotypes(inverse, path, options)
        covariance = np.array(below("(CO)VARIANCES", traits * len(members), start), float)
        own = [place[e, k + 1, t + 1] for k in range(levels) for e in members for t in range(traits)]
        c[np.ix_(own, own)] += np.kron(inverse, np.linalg.pinv(covariance))
        random += members
    scale = 1 / np.sqrt(np.where(c.diagonal() > 0, c.diagonal(), 1))
    x = scale * (np.linalg.pinv(c * np.outer(scale, scale), 1e-12, hermitian=True) @ (scale * b))
    return dict(zip(keys, x, strict=True)), random


def _add_genotypes(inverse, path, options):
    """Make A⁻¹ into H⁻¹."""
    assert "no_quality_control" in options
    (name,) = options["SNP_file"]
    counts = np.ma.masked_equal([list(map(int, calls)) for calls in path.with_name(name).read_text().split()[1::2]], 5)
    block = np.ix_(*[np.loadtxt(path.with_name(f"{name}_XrefID"), int)[:, 0] - 1] * 2)

    def frequencies(option):
        if (which := options.get(option, ["2"])) == ["0"]:
            return np.loadtxt(path.with_name(options["FreqFile"][0]))[:, 1]
        return np.full(counts.shape[1], 0.5) if which == ["1"] else counts.mean(axis=0) / 2

    z, p = (counts - 2 * frequencies("whichfreq")).filled(0), frequencies("whichfreqScale")
    g, a22 = z @ z.T / np.sum(2 * p * (1 - p)), np.linalg.inv(inverse)[block]
    if options.get("tunedG", ["2"]) == ["2"]:
        a, b = np.linalg.solve([[1, g.diagonal().mean()], [1, g.mean()]], [a22.diagonal().mean(), a22.mean()])
        g = a + b * g
    alpha, beta = map(float, options.get("AlphaBeta", [0.95, 0.05]))
    inverse[block] += np.linalg.inv(alpha * g + beta * a22) - np.linalg.inv(a22)


def _inverse(path, kind, levels):
    inverse = np.zeros((levels + 1, levels + 1))
    for line in path.read_text().splitlines():
        animal, sire, dam, *code = map(int, line.split()[:4])
        if kind == "add_an_upginb":
            precision = code[0] / 1000
        else:
            precision = 4 / (1 + code[0]) if kind == "add_an_upg" else 4 / (4 - (sire > 0) - (dam > 0))
        family = [animal, sire, dam]
        np.add.at(inverse, np.ix_(family, family), precision * np.outer([1, -0.5, -0.5], [1, -0.5, -0.5]))
    return inverse[1:, 1:]
