"""Every stored step's output on a fixed input, and its record in outputs.json.

    PYTHONPATH=tests python tests/steps/outputs.py

records the steps whose version was raised. With --platform it records all, on a new platform.
"""

import json
import os
import pkgutil
import platform
import sys
from functools import cache as once
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from helpers import eeg, spectral_study, write_edf
from sklearn.decomposition import PCA
from sklearn.svm import SVC

import eegdr_lib
from eegdr_lib import Study, make_method, results
from eegdr_lib.core.spectra import CHANNELS
from eegdr_lib.core.workers import ONE_THREAD
from eegdr_lib.data import Cleaning
from eegdr_lib.data.electrode_faults import find_electrode_faults
from eegdr_lib.data.readers import open_recording
from eegdr_lib.evaluation.disturbances import LIMITS
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.results.robustness import _disturbed
from eegdr_lib.store.steps import Step
from eegdr_lib.study.readouts import Readout, scored
from eegdr_lib.study.settings import Settings

RECORD = Path(__file__).with_suffix(".json")


def all_steps():
    for module in pkgutil.walk_packages(eegdr_lib.__path__, "eegdr_lib."):
        import_module(module.name)
    modules = [module for name, module in sys.modules.items() if name.startswith("eegdr_lib.")]
    values = [value for module in modules for value in vars(module).values()]
    values += [vars(kind).get("step") for kind in values if isinstance(kind, type)]
    return {value.name: value for value in values if isinstance(value, Step)}


def this_platform():
    """What decides how floats are rounded."""
    from llvmlite import binding

    libraries = [version(name) for name in ("numpy", "scipy", "numba", "torch", "scikit-learn")]
    return " ".join([platform.machine(), binding.get_host_cpu_name(), *libraries])


class Outputs:
    def __init__(self, folder):
        self.folder = folder
        self.study = spectral_study(folder / "spectral", subjects=12, each=2, split=True)
        self.study.extract("bandpower_avg"), self.study.extract("hopf_avg")

    @once  # noqa: B019
    def cleaned(self):
        Settings().save(self.folder / "cleaned")
        study = Study(self.folder / "cleaned")
        return study, study.preprocess(Cleaning(), 6, 60)

    def predicted(self, readout, tasks=None):
        table = scored(self.study, ["hopf_avg"], readout, tasks)
        return [table[name].astype(float) for name in ("value", "ci_low", "p_value")]

    def robustness(self):
        table = results.robustness_table(self.study, {"muscle": [4]}, 20)
        return table[table["method"] == "hopf_avg"]

    def sources(self):
        results.ensure_measured(self.study)
        table = results.source_table(self.study)
        return [table[name] for name in ("value", "ci_low", "p_value")]

    def rejections(self):
        study, paths = self.cleaned()
        return results.compare_rejection(study, paths, Cleaning("F3,F4,O1,O2", ica=False), 1)

    def disturbed(self, kind):
        return _disturbed(self.study, np.arange(4), (kind, 8))["psd"]

    def electrode_faults(self):
        """Shares of whole samples and places of channels, which rounding does not change."""
        signals = eeg()
        signals[3, 1000:2500] = 2 * signals.max()
        signals[[8, 14]] = signals[5]
        reader = open_recording(write_edf(self.folder / "faulty.edf", signals))
        faults = find_electrode_faults(reader, CHANNELS)
        places = [list(map(CHANNELS.index, names)) for names in (faults.railed, *faults.bridges)]
        return [list(faults.railed.values()), *places]

    def of(self, step):
        study, both = self.study, ["bandpower_avg", "hopf_avg"]
        own = Readout("svm", estimator_keys={"classifier": "svm"}, estimator=SVC())
        others = {
            "simulated cohort": lambda: open_recording(min(self.cleaned()[1].values())).read(
                [0], 0, 60
            ),
            "cleaning": lambda: [np.log(self.cleaned()[0].epochs["psd"])],
            "epoch store": lambda: [
                self.cleaned()[0].labels[["onset", "age"]],
                self.cleaned()[0].held_out,
            ],
            "your transformer": lambda: [study.add_method("mine", PCA(3))["z"]],
            "linear read-out": lambda: self.predicted(Readout()),
            "MLP read-out": lambda: self.predicted(Readout("mlp", 2, 6)),
            "MLP read-out without a search": lambda: self.predicted(Readout("mlp", 1, 6)),
            "your read-out": lambda: self.predicted(own, [study.tasks["group"]]),
            "latent quality": lambda: [np.arcsinh(results.quality_table(study, both)["value"])],
            "similarity": lambda: [results.similarity_table(study, both)["value"]],
            "confounds": lambda: [results.screen_confounds(study)[["value", "p_value"]]],
        }
        others["measured fit"] = lambda: [
            study.extract("ctm_map_avg")[n] for n in ("z", "z_low", "r2")
        ]
        others["sources of a score"] = self.sources
        others["neural posterior"] = lambda: [study.extract("ctm_npe_avg", passes=1)["z"]]
        others["robustness"] = lambda: [self.robustness()[["shift", "score"]]]
        others["disturbed spectra"] = lambda: [np.log(self.disturbed(kind)) for kind in LIMITS]
        others["AutoReject compared"] = lambda: [self.rejections().iloc[:, 1:]]
        others["electrode check"] = self.electrode_faults
        if step in others:
            return others[step]()
        names = [n for n in METHODS if make_method(n).step.name == step and not n.endswith("_pc")]
        brief = [{"passes": 1} if "passes" in make_method(n).get_params() else {} for n in names]
        stores = [study.extract(name, **settings) for name, settings in zip(names, brief)]
        return [store[name] for store in stores for name in sorted(store.data_vars)]

    def summary(self, step):
        """For each array of the output: its typical size, and a sum that any change moves."""
        rows = []
        for output in self.of(step):
            values = np.nan_to_num(np.asarray(output, float)).ravel()
            weights = np.random.default_rng(0).uniform(0.5, 1.5, len(values))
            rows.append([np.abs(values).mean(), np.mean(weights * values)])
        return np.array(rows)


def agree(found, recorded, same_platform):
    """Elsewhere, searches and training take other paths, and only gross changes can be told."""
    recorded = np.array(recorded)
    tolerance = (1e-6 if same_platform else 0.25) * recorded[:, :1]
    return found.shape == recorded.shape and np.all(np.abs(found - recorded) <= tolerance)


def main():
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {"steps": {}}
    renew = "--platform" in sys.argv
    if not renew and record["platform"] != this_platform():
        sys.exit("Recorded on another platform. Run with --platform before you change any step.")
    with TemporaryDirectory() as scratch:
        os.environ.update(ONE_THREAD, EEGDR_CACHE=scratch, EEGDR_JOBS="1")
        outputs, steps = Outputs(Path(scratch)), {}
        for name, step in sorted(all_steps().items()):
            steps[name] = record["steps"].get(name, {})
            if renew or steps[name].get("version") != step.version:
                steps[name] = {"version": step.version, "summary": outputs.summary(name).tolist()}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(own)}" for name, own in steps.items())
    RECORD.write_text(f'{{"platform": "{this_platform()}", "steps": {{\n{lines}\n}}}}\n')


if __name__ == "__main__":
    main()
