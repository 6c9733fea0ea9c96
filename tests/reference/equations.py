"""Build the package's equations for a case, and map its vectors onto the dense twin's."""

import numpy as np

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.packed_records import load_keys
from rrtdm_cli.runner import pipeline


def packed(case, folder):
    config = load_config(case.write(folder))
    pipeline.run(config, folder / "results", "datum")
    job = Job(config, folder / "results", "m")
    return job, load_equations(job)


def node_names(job, equations, dense):
    names = np.array(dense.groups + [""] * len(dense.animals), object)
    names[equations.datum.families.node] = load_animals(job).to_pylist()
    return names


def embedding(job, equations, dense):
    """(dense unknowns, the vector's unknowns): the coefficients that each of the latter stands for."""
    design, out = equations.design, np.zeros((len(dense.x), len(equations)))
    for block in (design.genetic, *design.blocks):
        for effect in block.effects:
            if block.type == "genetic":
                levels = [(name,) for name in node_names(job, equations, dense)]
            else:
                levels = [tuple(map(str, row.values())) for row in load_keys(job, effect).to_pylist()] or [()]
            for level, columns in zip(levels, block.of(np.arange(len(equations))), strict=False):
                out[np.ix_(dense.columns[effect][level], columns)] = design.loading(effect)[
                    job.structure.own_places(effect)
                ]
    return out


def absorbed_equations(job, equations, dense):
    """The dense C and b with the animals' own random effects eliminated, in the vector's order and scale."""
    scale = embedding(job, equations, dense)
    gone = ~scale.any(axis=1)
    elimination = np.linalg.solve(dense.c[np.ix_(gone, gone)], dense.c[gone]).T
    return scale.T @ (dense.c - elimination @ dense.c[gone]) @ scale, scale.T @ (dense.b - elimination @ dense.b[gone])
