"""One anatomy, from its raw scans to its files."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, partial

from macaqueprep.anat.preparation import Anatomy, ManualInputs, prepare_anatomy, template_as_anatomy
from macaqueprep.anat.quality import (
    judge_anatomy,
    judge_own_mask,
    measure_anatomy,
    share_in_view,
    unlikely_size,
)
from macaqueprep.dataset.scans import AnatomySet
from macaqueprep.derivatives.anatomy import AnatomyWriter, read_anatomy
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.orientation import describe_orientation
from macaqueprep.spatial.voxel_scale import advise_voxel_scale
from macaqueprep.workflow.anatomy import products, surfaces
from macaqueprep.workflow.anatomy.choice import Examiner
from macaqueprep.workflow.anatomy.guidance import read_guidance
from macaqueprep.workflow.anatomy.reading import QUIETED
from macaqueprep.workflow.anatomy.repeats import average_repeats
from macaqueprep.workflow.checks import RUNS_ALONE
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.failures import failure_recorded, failure_warned_of
from macaqueprep.workflow.resume.keys import make_key, options

_REGISTRATION_OPTIONS = ("registration_engine", "random_seed", "denoise_anat")


@dataclass(frozen=True)
class FinishedAnatomy:
    """What runs need of it. It is loaded only if some stage has work to do."""

    key: str
    record: ScanRecord
    load: Callable[[], Anatomy]


def process_anatomy(
    scans: AnatomySet, context: Context, record: ScanRecord
) -> FinishedAnatomy | None:
    """Returns None when the result must not be built upon. `record` then says why."""
    order, template, settings = context.order, context.template, context.settings
    key = make_key(
        order.template.key,
        order.digests.scans(scans.registered),
        order.digests.scans(scan.second_inversion for scan in scans.registered),
        [
            path and order.digests.by_path[path]
            for path in (scans.brain_mask, scans.start, *scans.lesion_masks)
        ],
        settings.anat_init == "header",
        options(settings, *_REGISTRATION_OPTIONS),
        [scans.session, *(path.name for path in scans.aids)],
    )
    record.details["session"] = scans.session
    if not scans.registered:
        record.findings += [RUNS_ALONE, *[surfaces.NEEDS_T1W] * settings.surfaces]
        return FinishedAnatomy(key, record, partial(template_as_anatomy, template))
    context.stages.run("registration", key, record, partial(_register, scans, context, record))
    if record.verdict == "fail":
        return None
    # Always from its files, so that a resumed call gives the same numbers as an unbroken one.
    files = StoredFiles(settings.output_dir, record.files)
    load = cache(partial(read_anatomy, files, template.space, record.details))
    return FinishedAnatomy(make_key(key, record.details["fingerprint"]), record, load)


def make_products(scans: AnatomySet, finished: FinishedAnatomy, context: Context) -> None:
    """No run needs these for its volumes. All but the atlases only warn, short of a crash."""
    order, settings, record = context.order, context.settings, finished.record
    atlases, t2w = order.template.atlas_key, order.digests.scans(scans.t2w_scans)

    def make(name: str, inputs: object, write: Callable[..., None]) -> None:
        def work() -> None:
            write(finished.load(), _writer(scans, context, record), context, record)

        is_vital = name == "atlases" or record.name in order.crashes
        findings = record.findings
        with failure_recorded(findings) if is_vital else failure_warned_of(findings, name):
            context.stages.run(name, make_key(finished.key, inputs), record, work)

    if not scans.registered:
        return
    make("atlases", atlases, products.write_atlases)
    if scans.t1w_scans and scans.t2w_scans:
        make("T2w", t2w, partial(products.write_t2w, scans.t2w_scans))
    if settings.roi_surfaces:
        make("region meshes", atlases, products.write_meshes)
    if settings.volume_thickness:
        make("thickness", atlases, products.write_thickness)
    if settings.surfaces:
        has_t2w = "t2w_voxel_size_mm" in record.details
        make("surfaces", [order.template.mesh_digest, has_t2w and t2w], surfaces.write_surfaces)
    if fit := record.details.get("surfaces"):
        make("surface measures", [fit, atlases, settings.surface_fwhm], surfaces.write_morphometry)


def _writer(scans: AnatomySet, context: Context, record: ScanRecord) -> AnatomyWriter:
    root, label = context.settings.output_dir, context.order.participant.label
    return AnatomyWriter(root, label, scans.session, context.template.space, record)


def _register(scans: AnatomySet, context: Context, record: ScanRecord) -> None:
    template, progress, settings = context.template, context.progress, context.settings
    examiner, guided = (
        Examiner(template, context.options, progress),
        read_guidance(scans, settings),
    )
    candidates, findings = examiner.sound_scans(scans.registered, guided)
    first, pose = candidates[0], candidates[0].pose
    voxel_size_mm = first.volume.grid.voxel_size_mm
    record.source = first.scan.relative_path
    record.findings += [*findings, *first.findings]
    record.metrics |= {"pose_score": pose.score, "pose_margin": pose.margin}
    record.details |= {
        "voxel_size_mm": voxel_size_mm.round(3).tolist(),
        "contrast": first.scan.weighting,
        "space_code": first.space_code,
        "voxel_scale": first.scan.voxel_scale,
        "sources": [record.source],
        **first.roll.as_details(),
    }
    if first.wrap:
        record.metrics["wrapped_share"] = first.wrap.share
    if any(finding.check == QUIETED for finding in first.findings):
        record.details["background_quieted"] = True
    if record.verdict == "fail":
        _writer(scans, context, record).rejected_scan(first.volume)
        return

    scan, used, findings = average_repeats(candidates, examiner)
    manual = guided[1].unwrapped(first.roll) if guided else ManualInputs()
    anatomy = prepare_anatomy(
        scan, pose, template, context.options, progress, manual, settings.denoise_anat
    )
    with progress.step("quality and anatomical outputs"):
        metrics = measure_anatomy(anatomy, template, first.scan.weighting, manual.lesion)
        in_view = share_in_view(scan.grid, pose, template)
        if first.wrap and not first.roll:
            in_view = first.wrap.coverage
        metrics = replace(metrics, coverage=min(metrics.coverage, in_view))
        record.metrics |= asdict(metrics)
        record.findings += [*findings, *judge_anatomy(metrics)]
        if manual.brain_mask:
            record.findings += judge_own_mask(anatomy, template)
        if factor := unlikely_size(metrics):
            advice = advise_voxel_scale(voxel_size_mm, factor, first.scan.voxel_scale, "anat")
            message = f"An infant may be this small. {advice}" if factor > 1 else advice
            record.findings.append(Finding("warn", "brain-mask", message))
        record.details |= {
            "sources": [candidate.scan.relative_path for candidate in used],
            "denoised": settings.denoise_anat,
            "aids": [path.name for path in scans.aids],
            "has_own_mask": manual.brain_mask is not None,
            "orientation": asdict(describe_orientation(anatomy.upright_to_native)),
            "upright_to_native": anatomy.upright_to_native.round(9).tolist(),
            "fingerprint": hashlib.sha256(anatomy.warp.forward_mm.data).hexdigest()[:16],
        }
        _writer(scans, context, record).registration(anatomy, manual.lesion)
