"""`macaqueprep-tools template`: a study's own template, in a folder that `--template-dir` takes."""

import re
from dataclasses import replace

from macaqueprep.anat.preparation import find_anatomical_pose, prepare_anatomy
from macaqueprep.anat.quality import judge_anatomy, measure_anatomy
from macaqueprep.anat.repeats import average_repeats
from macaqueprep.anat.study_template import Member, StudyMean, build_study_mean, label_study_mean
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.scans import Participant
from macaqueprep.derivatives.dataset_files import check_output_folder
from macaqueprep.derivatives.writer import meaning_of
from macaqueprep.errors import InputError, ProcessingError, UsageError
from macaqueprep.files.writing import write_json
from macaqueprep.pipeline.anatomy.registration import NO_MANUAL_FILES, find_poses
from macaqueprep.progress import Progress, Work
from macaqueprep.records.findings import first_failure
from macaqueprep.settings.flags import Settings, TemplateOptions
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE, write_volume
from macaqueprep.spatial.registration import register_affine
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.templates.export import save_template
from macaqueprep.templates.layouts import has_content
from macaqueprep.templates.loading import load_meshes, load_template, locate_template
from macaqueprep.templates.mesh_files import mesh_paths
from macaqueprep.templates.model import Hemisphere, Template
from macaqueprep.version import __version__

_TAKEN = re.compile(
    r"NMT(31|$)|(T1w|Stereotaxic|func|anat|native|run|bold|boldref|template)$", re.I
)


def make_study_template(settings: Settings, options: TemplateOptions, work: Work) -> list[str]:
    """Returns a sentence for each animal that is left out."""
    progress = work.progress
    _check(settings, options)
    participants = discover(replace(settings, anat_only=True)).participants
    files = locate_template(settings.template_dir, settings.offline)
    standard = load_template(files)
    files = replace(files, meshes=mesh_paths(files))
    cortex = load_meshes(files, standard) if all(map(has_content, files.meshes)) else {}
    if options.name.lower() == standard.space.lower():
        raise UsageError(f"--name is that of the template {standard.space}. Give another.")
    registration = RegistrationOptions(settings.n_threads, settings.random_seed)
    members = {}
    left_out = []
    for participant in participants:
        progress.scope = participant.name
        try:
            members[participant.name] = _prepare(participant, standard, registration, progress)
        except (InputError, ProcessingError) as error:
            left_out.append(f"{participant.name} is left out. {error}")
            progress.say(f"warn: {left_out[-1]}")
    progress.scope = ""
    if len(members) < 2:
        raise UsageError(
            f"A template needs the sound T1w of two animals or more, not {len(members)}."
        )
    mean = build_study_mean(
        [*members.values()],
        standard.brain_mask,
        options.n_iterations,
        options.is_symmetric,
        registration,
        progress,
    )
    _label_and_write(mean, standard, cortex, settings, options, registration, progress)
    description = {
        "Identifier": options.name,
        "Animals": list(members),
        "Iterations": options.n_iterations,
        "Symmetric": options.is_symmetric,
        "LabelledFrom": standard.space,
        "GeneratedBy": [{"Name": "macaqueprep", "Version": __version__}],
    }
    write_json(settings.output_dir / "template_description.json", description)
    return left_out


def _check(settings: Settings, options: TemplateOptions) -> None:
    folder = settings.output_dir
    if not (options.name.isascii() and options.name.isalnum()) or _TAKEN.match(options.name):
        raise UsageError("--name takes letters and digits, and must not be that of another space.")
    if not 0 <= options.n_iterations <= 20:
        raise UsageError(f"--iterations is {options.n_iterations}. Give 0 to 20.")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UsageError(f"{folder} already holds files. Give the template a new folder.")
    check_output_folder(folder, settings.bids_dir)


def _prepare(
    participant: Participant, template: Template, options: RegistrationOptions, progress: Progress
) -> Member:
    if not (scans := participant.anatomies[0].t1w_scans):
        raise InputError("It has no T1w scan.")
    if participant.anatomies[0].lesion_masks:
        raise InputError("It has a lesion mask, and a lesion would show in the template.")
    posed = find_poses(
        Work(progress, options.n_threads), scans, NO_MANUAL_FILES, False, template, options
    )
    first = posed.candidates[0]
    if first.doubts:  # one doubtful animal would blur all
        raise InputError(first.doubts[0].message)
    scan = average_repeats(posed.candidates, template, options, progress)
    first = scan.first
    for finding in (*posed.findings, *first.scan.findings, *scan.findings):
        if finding.holds:
            raise InputError(finding.message)
        progress.say(f"{finding.severity}: {finding.message}")
    start = first.pose.target_to_scan
    with progress.step("bias field and affine"):
        head = correct_bias(scan.volume, template.brain_mask, start)
        return Member(
            head, register_affine(template.head, template.brain_mask, head, start, options)
        )


def _label_and_write(
    mean: StudyMean,
    standard: Template,
    cortex: dict[str, Hemisphere],
    settings: Settings,
    options: TemplateOptions,
    registration: RegistrationOptions,
    progress: Progress,
) -> None:
    """The mean is registered like any animal, which gives it its labels and meshes."""
    pose = find_anatomical_pose(mean.head, standard, registration)
    anatomy = prepare_anatomy(mean.head, pose, standard, registration, progress)
    findings = judge_anatomy(measure_anatomy(anatomy, standard))
    if reason := first_failure(findings):
        raise ProcessingError(f"The mean of the animals is no usable template. {reason}")
    for finding in findings:
        progress.say(f"{finding.severity}: {finding.message}")
    with progress.step("mask, tissues and atlases"):
        warp = anatomy.warp
        template = label_study_mean(
            options.name, mean.head, anatomy, standard, options.is_symmetric
        )
        folder = settings.output_dir
        prefix = f"tpl-{options.name}"
        write_volume(
            folder / f"{prefix}_stat-MPD_anatmap.nii.gz",
            mean.positional_difference_mm,
            meaning_of(prefix, TEMPLATE_SPACE_CODE),
        )
        for source, target, write in (
            (options.name, standard.space, itk_transforms.write_fixed_to_moving),
            (standard.space, options.name, itk_transforms.write_moving_to_fixed),
        ):
            write(folder / f"{prefix}_from-{source}_to-{target}_mode-image_xfm.h5", warp)
        meshes = {
            (side, surface): getattr(pair.moved(warp.fixed_to_moving), surface)
            for side, pair in cortex.items()
            for surface in ("white", "pial")
        }
        save_template(folder, template, meshes)
