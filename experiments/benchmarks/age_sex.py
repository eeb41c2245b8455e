"""The age-sex projection against leapfrog, UNAIDS's C++ simulator: an ensemble, a gradient and the memory.

    pip install leapfrog-py avenir-spectrum-import-pjnz avenir-spectrum-common
    python experiments/benchmarks/age_sex.py SouthAfrica.PJNZ

The file is that of hivtools/leapfrog, which both can read. leapfrog gets a process on each core, with its inputs in
place, and sends back one number for each member. Both keep every year's results.

leapfrog's adult model has no entrants with HIV, and chooses who starts ART by number and risk, whatever the file says.
Ours is set to do the same, which saves it no work.
"""

import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
import warnings
import zipfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

MEMBERS = 256
MANY_MEMBERS = 1000
GRADIENT_YEARS = 28  # of incidence, which with two factors make 30 parameters
ROUNDS = 5
COUNTS = ["population", "plhiv", "new_infections", "aids_deaths", "on_art"]
CORES = len(os.sched_getaffinity(0))

_leapfrog_inputs: dict = {}


def factors(members):
    """Of incidence, and of mortality on ART."""
    return np.random.default_rng(0).uniform(0.8, 1.2, (2, members))


def load_leapfrog(path):
    import leapfrog_py
    from SpectrumCommon.Util.LeapfrogDataMapping import modvars_to_leapfrog
    from Tools.ImportPJNZ.Importer import GB_ImportProjectionFromFile

    def as_array(value):
        try:
            return np.array(value) if isinstance(value, list) and np.array(value).dtype != object else value
        except ValueError:
            return value

    variables = {name: as_array(value) for name, value in GB_ImportProjectionFromFile(path)[0].items()}
    _leapfrog_inputs.update(modvars_to_leapfrog(variables, leapfrog_py.get_leapfrog_ss("Spectrum")))


def leapfrog_member(incidence, mortality):
    """Adults with HIV in the last year."""
    import leapfrog_py

    usual = _leapfrog_inputs
    own = {"incidinput": incidence * usual["incidinput"], "artmx_timerr": mortality * usual["artmx_timerr"]}
    years = range(usual["projection_start_year"], usual["projection_end_year"] + 1)
    return leapfrog_py.run_model(usual | own, "HivFullAgeStratification", years)["p_hivpop"][15:, :, -1].sum()


def read(path):
    import hivjax as hj

    with zipfile.ZipFile(path) as archive:
        text = archive.read(next(name for name in archive.namelist() if name.upper().endswith(".DP")))
    without_method = text.replace(b"<NewARTPatAllocationMethod MV2>", b"<Unused>")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        with zipfile.ZipFile(copy := os.path.join(folder, "copy.PJNZ"), "w") as archive:
            archive.writestr("copy.DP", without_method)
        warnings.simplefilter("ignore", hj.HivjaxWarning)  # the file's own results are from another model
        return hj.read_spectrum(copy)


def ensemble(projection, members):
    """Without feedback, as in leapfrog. It is a parameter, so the feedback is computed all the same."""
    import hivjax as hj

    incidence, mortality = factors(members)
    params = {"incidence": incidence, "art_mortality_factor": mortality, "feedback": 0}
    params |= {"entrants_untreated": 0, "entrants_treated": 0}
    solution = hj.simulate(projection.model, params, projection.times, outputs=COUNTS)
    assert solution.ok.all()
    return solution["plhiv"][:, -1].sum((1, 2))


def in_turns(*calls):
    """The first time of each, and then its median."""
    seconds = [[] for _ in calls]
    for _ in range(1 + ROUNDS):
        for own, call in zip(seconds, calls):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return [(own[0], statistics.median(own[1:])) for own in seconds]


def against_leapfrog(path, projection):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(CORES, spawn, load_leapfrog, (path,)) as pool:

        def theirs():
            return np.array(list(pool.map(leapfrog_member, *factors(MEMBERS), chunksize=MEMBERS // (4 * CORES))))

        (first, ours), (_, peer) = in_turns(lambda: ensemble(projection, MEMBERS), theirs)
        gap = np.abs(ensemble(projection, MEMBERS) / theirs() - 1).max()
    print(f"{MEMBERS} members, {len(projection.years)} years, {CORES} cores: {ours:.2f} s (first {first:.1f} s)")
    print(f"leapfrog: {peer:.2f} s, so {peer / ours:.1f} times. Adults with HIV at the end differ by up to {gap:.2%}")


def gradient(projection):
    import jax
    import jax.numpy as jnp

    import hivjax as hj

    usual = jnp.asarray(projection.model.parameters["incidence_rate"].value)

    def deaths(x):
        incidence = usual.at[20 : 20 + GRADIENT_YEARS].multiply(x[2:])
        params = {"art": x[0], "art_mortality_factor": x[1], "incidence_rate": incidence}
        return hj.simulate(projection.model, params, projection.times, outputs=["aids_deaths"])["aids_deaths"].sum()

    x = np.ones(2 + GRADIENT_YEARS)
    run, slopes = jax.jit(deaths), jax.jit(jax.value_and_grad(deaths))
    (_, one), (first, both) = in_turns(lambda: float(run(x)), lambda: jax.block_until_ready(slopes(x)))
    print(f"One run: {1e3 * one:.1f} ms. A gradient for {len(x)}: {both / one:.1f} runs (first {first:.1f} s)")


def peak_gigabytes(path):
    ensemble(read(path), MANY_MEMBERS)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main(path):
    # First, since a child's peak starts from the size of its parent.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(f"{MANY_MEMBERS} members: {pool.submit(peak_gigabytes, path).result():.2f} GB for the whole process")
    projection = read(path)
    against_leapfrog(path, projection)
    gradient(projection)


if __name__ == "__main__":
    main(sys.argv[1])
