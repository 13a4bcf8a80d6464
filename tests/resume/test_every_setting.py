"""Each setting is changed in turn, and the resumed folder must equal a fresh one."""

import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from macaqueprep import Settings
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.provenance import equivalent_command
from macaqueprep.settings.flags import FLAGS
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.templates.export import save_template
from tests.support import calls, gaze
from tests.support.awake import make_session, write, write_field_map
from tests.support.datasets import call, save

EVENTS = [(6, 10, "a", 1), (30, 10, "b", 1), (56, 10, "a", 2), (20, 0, "juice", 1)]
# Each is added to those before it. The slowest are taken back at once.
CHANGES = [
    {"glm": True},
    {"contrast": "d=a - b"},
    {"correction": "bonferroni"},
    {"alpha": 0.01, "conjunction": "both=a & b", "min_cluster_voxels": 2},
    {"correction": "none", "voxel_p": 0.01, "f_contrast": "f=a; b", "single_trial": True},
    {"hrf": "spm", "hrf_derivative": True, "modulator": "size", "nuisance_events": "juice"},
    {
        "hrf": "fir",
        "hrf_derivative": False,
        "single_trial": False,
        "modulator": (),
        "fir_length": 6,
    },
    {"hrf": "auto", "fir_length": None, "nuisance_events": (), "baseline": "juice"},
    {"confound": "fixation", "censor_when": "fixation<0.5", "fixation_window": 3},
    {"reject_run_when": "std_dvars>0", "fixation_centre": (1.4, 0)},
    {"reject_run_when": (), "confound": (), "censor_when": (), "whole_fov": True},
    {"seed": "front_L", "whole_fov": False},
    {"roi_hemispheres": "joined", "regions": "LESION", "localiser": "x:a", "localiser_radius": 3},
    {"smoothing_fwhm": 4},
    {"write_denoised": True},
    {"band_pass": (0, 0.22)},
    {"motion_regressors": "none"},
    {"denoise_strategy": "gsr"},
    {"contrast_agent": "MION"},
    {"output_spaces": ["T1w", "Phantom:res-3"]},
    {"ignore": ["despike", "slicetiming"]},
    {"censor_outliers": 0.0033},
    {"censor_motion": 0.02, "censor_outliers": 0.02},
    {"dummy_scans": 3, "censor_motion": 0.2},
    {"dynamic_distortion": "on"},
    {"ignore": ["fieldmaps"], "dynamic_distortion": "off"},
    {"use_syn_sdc": True},
    {"coreg_init": "header", "use_syn_sdc": False},
    {"atlas": "ATLAS", "joint_matrix": ["PhantomCortex:1", "PhantomNuclei:2"]},
    {"resting_maps": True, "retinotopy": True},
    {"session_label": "a", "FRESH": True},
    # With one session it cannot be fitted, and its result says so.
    {"task_id": "x", "session_model": "drug", "gain_region": "brain", "gain_contrast": "a"},
    {"cifti_output": True},
    {"cifti_output": False, "surfaces": True, "surface_fwhm": 3},
    {"tissue_edits": "EDITS", "freesurfer_output": True},
    {"other_template": "OTHER", "output_spaces": ["Second"], "freesurfer_output": False},
    {
        "other_template": (),
        "output_spaces": (),
        "anat_only": True,
        "glm": False,
        "retinotopy": False,
        "contrast": (),
        "f_contrast": (),
        "conjunction": (),
        **dict.fromkeys(("session_model", "gain_region", "gain_contrast")),
        **{"regions": None, "localiser": (), "localiser_radius": None},
        "baseline": (),
        "surfaces": False,
        "FRESH": True,
    },
    {"roi_surfaces": True, "landmarks": "LANDMARKS"},
    {"volume_thickness": True, "roi_surfaces": False},
    {"random_seed": 5, "volume_thickness": False},
    {"voxel_scale": 1.02, "tissue_edits": None, "forget": "tissue-edits"},
    {"anat_init": "header", "voxel_scale": ()},
    {"lesion_mask": "LESION"},
    {"brain_mask": "BRAIN"},
    {"bids_filter_file": "FILTER"},
    {"subject_anatomical_reference": "sessionwise"},
    {"denoise_anat": True},
    {"registration_engine": "ants", "denoise_anat": False},
]


def test_every_setting_that_can_change_a_result_is_tried():
    tried = {name for change in CHANGES for name in change}
    assert {n for n, flag in FLAGS.items() if flag.changes_results} - tried == {"reports_only"}


@pytest.mark.validation
def test_a_resumed_folder_equals_a_fresh_one(tmp_path, check):
    # Coarse, since there are a hundred calls and none is judged for accuracy.
    phantom, template_dir = draw_phantom(voxel_size_mm=1.5), tmp_path / "template"
    template, animal = phantom.template, Animal(phantom.template, seed=3)
    save_template(template_dir, template, phantom.meshes)
    # Where the template has its brain, so that the headers are a usable start.
    root, upright = tmp_path / "raw", Placement("upright", (4, 0, 2), animal.brain_mm.mean(axis=1))
    t1w = simulate_t1w(animal, upright, 1.5)
    raw_writer.write_dataset_description(root, "Settings")
    raw_writer.write_t1w(root, "1", t1w.volume, session="a")
    session, stem = make_session(animal, upright), "sub-1_ses-a_task-x"
    write_field_map(root, "sub-1_ses-a", "phasediff", session, B0FieldIdentifier="gre")
    frames = session.seen(-1, 44)
    sidecar = {"B0FieldSource": "gre", "SliceTiming": list(np.linspace(0, 1.9, frames.shape[2]))}
    write(root, f"{stem}_bold", frames, session.affine, **sidecar, **session.encoding(-1))
    events = pd.DataFrame(EVENTS, columns=["onset", "duration", "trial_type", "size"])
    events["polar_angle"] = [0, 120, 240, None]
    events.to_csv(root / f"sub-1/ses-a/func/{stem}_events.tsv", sep="\t", index=False)
    gaze.write_gaze(root / f"sub-1/ses-a/func/{stem}", np.random.default_rng(0), 44, 2.0, 0.05)
    lesion = np.linalg.norm(t1w.template_mm.T - [12, 0, 22], axis=1) < 5
    (tmp_path / "mine.tsv").write_text("index\tname\n1\tmine\n")
    (tmp_path / "filter.json").write_text('{"t1w": {"session": "a"}}')
    landmarks = "name,x,y,z\nleft ear,-18,1,0\nright ear,18,1,0\nleft orbit,-14,45,2\n"
    (tmp_path / "landmarks.csv").write_text(landmarks)
    files = {
        "ATLAS": save(
            tmp_path / "mine.nii", template.parcellations[0].labels == 4, template.grid.affine
        ),
        "LESION": save(
            tmp_path / "lesion.nii", lesion.reshape(t1w.volume.data.shape), t1w.volume.affine
        ),
        "BRAIN": save(
            tmp_path / "brain.nii", t1w.true_labels(template.brain_mask.data), t1w.volume.affine
        ),
        "EDITS": save(
            tmp_path / "edits.nii", lesion.reshape(t1w.volume.data.shape), t1w.volume.affine
        ),
        "OTHER": save(tmp_path / "Second_T1w.nii", t1w.volume.data, t1w.volume.affine),
        "FILTER": tmp_path / "filter.json",
        "LANDMARKS": tmp_path / "landmarks.csv",
    }
    resumed, fresh = tmp_path / "resumed", tmp_path / "fresh"
    options, unequal = {"template_dir": template_dir, "nprocs": 1}, {}
    for change in [{}, *CHANGES]:
        options |= {n: files.get(v, v) if isinstance(v, str) else v for n, v in change.items()}
        # A call for one session, or with no runs, rightly keeps the earlier results beside its own.
        if options.pop("FRESH", False):
            shutil.rmtree(resumed)
        shutil.rmtree(fresh, ignore_errors=True)
        with ThreadPoolExecutor(2) as pool:
            both = [Settings(root, folder, **options) for folder in (resumed, fresh)]
            commands = [shlex.split(equivalent_command(own, "participant")) for own in both]
            results = list(pool.map(lambda words: call(*words), commands))
        statuses = [result.returncode for result in results]
        if (differing := calls.differences(resumed, fresh)) or statuses != [0, 0]:
            unequal[str(change)] = (statuses, differing, results[0].stdout[-300:])
        print(change, unequal.get(str(change), "equal"), flush=True)
    check(f"Of {len(CHANGES)} changes, those after which the two differ", len(unequal), "==", 0)
