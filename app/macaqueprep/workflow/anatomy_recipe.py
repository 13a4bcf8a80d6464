"""The anatomy of one participant, from its raw scans to its files."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial

from macaqueprep.anat.atlases import atlases_in_native
from macaqueprep.anat.preparation import Anatomy, prepare_anatomy, template_as_anatomy
from macaqueprep.anat.quality import judge_anatomy, measure_anatomy, unlikely_size
from macaqueprep.derivatives import anatomy as outputs
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.findings import Finding, verdict_of
from macaqueprep.spatial.orientation import describe_orientation
from macaqueprep.spatial.voxel_scale import advise_voxel_scale
from macaqueprep.workflow.anatomy_choice import examine_scans
from macaqueprep.workflow.checks import RUNS_ALONE
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.resume.keys import make_key, options


@dataclass(frozen=True)
class FinishedAnatomy:
    """What runs need of it. It is loaded only if some run has work to do."""

    key: str
    record: ScanRecord
    load: Callable[[], Anatomy]


def process_anatomy(context: Context, record: ScanRecord) -> FinishedAnatomy | None:
    """Returns None when the result must not be built upon. `record` then says why."""
    order, template = context.order, context.template
    key = make_key(
        order.template.key,
        order.digests.scans(order.participant.anatomical_scans),
        options(context.settings, "registration_engine", "random_seed"),
    )
    if not order.participant.anatomical_scans:
        record.findings.append(RUNS_ALONE)
        return FinishedAnatomy(key, record, partial(template_as_anatomy, template))
    context.stages.run("registration", key, record, partial(_prepare, context, record))
    if record.verdict == "fail":
        return None
    # Always from its files, so that a resumed call gives the same numbers as an unbroken one.
    files = StoredFiles(context.settings.output_dir, record.files)
    load = partial(outputs.read_anatomy, files, template.space, record.details)
    return FinishedAnatomy(make_key(key, record.details["fingerprint"]), record, load)


def _prepare(context: Context, record: ScanRecord) -> None:
    template, progress, participant = context.template, context.progress, context.order.participant
    (chosen, *unused), problems = examine_scans(participant.anatomical_scans, context)
    record.findings += [Finding("warn", "dataset", f"Left out: {text}") for text in problems]
    if unused:
        names = ", ".join(candidate.scan.path.name for candidate in unused)
        message = f"One scan is used, {chosen.scan.path.name}. Not used: {names}."
        record.findings.append(Finding("note", "dataset", message))
    pose, native_code, suffix = chosen.pose, chosen.space_code, chosen.scan.suffix
    record.source = chosen.scan.relative_path
    writer = outputs.anatomy_writer(
        context.settings.output_dir, participant.label, [record.source], record.files
    )
    voxel_size_mm = chosen.volume.grid.voxel_size_mm
    record.metrics |= {"pose_score": pose.score, "pose_margin": pose.margin}
    record.details |= {"voxel_size_mm": voxel_size_mm.round(3).tolist(), "contrast": suffix}
    record.findings += chosen.findings
    if record.verdict == "fail":
        outputs.write_rejected_scan(writer, chosen.volume, suffix, native_code)
        return

    anatomy = prepare_anatomy(chosen.volume, pose, template, context.effort, progress)
    with progress.step("quality and anatomical outputs"):
        metrics = measure_anatomy(anatomy, template, suffix)
        record.metrics |= asdict(metrics)
        record.findings += judge_anatomy(metrics)
        if factor := unlikely_size(metrics):
            advice = advise_voxel_scale(voxel_size_mm, factor, chosen.scan.voxel_scale, "anat")
            message = f"An infant may be this small. {advice}" if factor > 1 else advice
            record.findings.append(Finding("warn", "brain-mask", message))
        record.details |= {
            "orientation": asdict(describe_orientation(anatomy.upright_to_native)),
            "upright_to_native": anatomy.upright_to_native.round(9).tolist(),
            "space_code": native_code,
            "fingerprint": hashlib.sha256(anatomy.warp.forward_mm.data).hexdigest()[:16],
        }
        outputs.write_anatomy(writer, anatomy, suffix, template.space, native_code)
    if verdict_of(record.findings) == "fail":
        return
    with progress.step("atlases to native space") as advance:
        for done, atlas in enumerate(atlases_in_native(anatomy, template), start=1):
            outputs.write_native_atlas(writer, atlas, native_code)
            advance(done, len(template.parcellations))
