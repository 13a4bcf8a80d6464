"""The steps from an animal's anatomical scans to its registered anatomy."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from macaqueprep.analysis.duplicates import image_digests
from macaqueprep.anat.candidates import Candidate, examine, rank
from macaqueprep.anat.myelin import intensity_ratio
from macaqueprep.anat.preparation import (
    Anatomy,
    LesionSearch,
    ManualInputs,
    prepare_anatomy,
    template_as_anatomy,
    with_refined_mask,
)
from macaqueprep.anat.quality import (
    judge_anatomy,
    judge_found_lesion,
    judge_own_mask,
    judge_proportions,
    measure_anatomy,
    share_in_view,
    unlikely_size,
)
from macaqueprep.anat.repeats import AveragedScans, average_repeats
from macaqueprep.anat.tissues import Tissues
from macaqueprep.dataset.anatomy_images import read_anatomical_scan
from macaqueprep.dataset.checks import RUNS_ALONE
from macaqueprep.dataset.manual_masks import read_manual_inputs
from macaqueprep.dataset.scans import ManualFiles, Scan
from macaqueprep.derivatives.anatomy import AnatomyWriter, StoredAnatomy, read_anatomy
from macaqueprep.derivatives.citation import ENGINES
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.errors import InputError
from macaqueprep.pipeline.anatomy.t2w import align_t2w, myelin_pair
from macaqueprep.progress import Work
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import array_digest, mask_volume_ml
from macaqueprep.spatial.nifti import Header, read_volume
from macaqueprep.spatial.pose import describe_orientation
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.threads import call_in_threads
from macaqueprep.spatial.voxel_scale import advise_voxel_scale
from macaqueprep.templates.model import Template

NEEDS_T1W = Finding("warn", "surfaces", "No surfaces: they need a T1w scan.")
NO_MANUAL_FILES = ManualFiles(None, (), None)


@dataclass(frozen=True, eq=False)
class PosedScans:
    candidates: list[Candidate]  # the sound ones, the reference first; or else the best
    findings: list[Finding]  # why the others are left out


@dataclass(frozen=True, eq=False)
class FinishedAnatomy:
    stored: StoredAnatomy
    images: Deferred[Anatomy]
    tissues: Deferred[Tissues]  # from the image alone
    surfaces: StoredSurfaces | None = None
    edits: StoredFiles | None = None


def find_poses(
    work: Work,
    scans: Sequence[Scan],
    files: ManualFiles,
    starts_from_header: bool,
    template: Template,
    options: RegistrationOptions,
) -> PosedScans:
    """The reference is the scan that the user's files are for, or else the best by `rank`."""
    meant, manual = read_manual_inputs(scans, files, starts_from_header) or (None, ManualInputs())
    candidates: dict[Scan, Candidate] = {}
    problems = []
    for scan in scans:
        try:
            with work.progress.step(f"pose of {scan.path.name}"):
                own = manual if scan == meant else ManualInputs()
                candidates[scan] = examine(read_anatomical_scan(scan), own, template, options)
        except InputError as error:
            # A result without this scan would be kept for good, or lack the user's masks.
            if error.may_pass or scan == meant:
                raise
            problems.append(str(error))
    if not candidates:
        raise InputError(" ".join(problems))
    order = sorted(candidates, key=lambda scan: (scan != meant, rank(candidates[scan])))
    first, *others = (candidates[scan] for scan in order)
    problems += [f"{c.scan.name}. {c.doubts[0].message}" for c in others if c.doubts]
    findings = [Finding("warn", "dataset", f"Left out: {problem}") for problem in problems]
    return PosedScans([first, *(other for other in others if not other.doubts)], findings)


def note_unused_masks(out: Output[AnatomyDetails], findings: Sequence[Finding]) -> None:
    out.findings += findings


def check_pose(out: Output[AnatomyDetails], scans: Deferred[AveragedScans], space: str) -> None:
    first = scans.load().first
    out.source = first.scan.source
    out.findings += [*scans.load().findings, *first.scan.findings]
    out.metrics |= first.pose.metrics
    if first.wrap:
        out.metrics["wrapped_share"] = first.wrap.share
    out.details = _describe(first)
    if out.has_failed:
        AnatomyWriter(out.writer, space, out.details).rejected_scan(first.scan.volume)


def average_scans(
    work: Work, posed: Deferred[PosedScans], template: Template, options: RegistrationOptions
) -> AveragedScans:
    scans = posed.load()
    mean = average_repeats(scans.candidates, template, options, work.progress)
    return replace(mean, findings=[*scans.findings, *mean.findings])


def register_anatomy(
    out: Output[AnatomyDetails],
    scans: Deferred[AveragedScans],
    t2w_scans: Deferred[AveragedScans] | None,
    files: ManualFiles,
    template: Template,
    options: RegistrationOptions,
    denoise: bool,
    finds_lesions: bool,
) -> None:
    """N4, the affine and the warp, and the brain mask; and how well they came out."""
    head = scans.load()
    first = head.first
    # A contrast agent brightens sound tissue.
    search: LesionSearch = (
        "none" if not finds_lesions else "dark" if first.scan.contrast_agent else "all"
    )
    anatomy = prepare_anatomy(
        head.volume, first.pose, template, options, out.progress, first.manual, denoise, search
    )
    out.details = details = _describe(first)
    details.sources = head.sources
    t2w = t2w_scans and align_t2w(out, anatomy, first, t2w_scans, template, options)
    anatomy = replace(anatomy, t2w=t2w.flat if t2w and details.is_t2w_fine else None)
    if details.weighting == "T1w" and not first.manual.brain_mask:
        with out.progress.step("refine the brain mask"):
            anatomy = with_refined_mask(anatomy, template)
    with out.progress.step("quality and anatomical outputs"):
        details.denoised = denoise
        details.manual_files = [path.name for path in files.paths]
        details.has_own_mask = first.manual.brain_mask is not None
        details.has_found_lesion = bool(anatomy.lesion and not first.manual.lesion)
        details.orientation = describe_orientation(anatomy.upright_to_native)
        details.upright_to_native = anatomy.upright_to_native.round(9).tolist()
        details.fingerprint = array_digest(anatomy.warp.forward_mm)[:16]
        outputs = AnatomyWriter(out.writer, template.space, details)
        call_in_threads(
            out.n_threads,
            lambda: outputs.registration(anatomy),
            lambda: _judge_registration(out, anatomy, first, template),
        )
        if t2w:
            ratio = intensity_ratio(*myelin_pair(head, t2w), anatomy.sound_brain.data)
            outputs.t2w(anatomy, t2w.flat, ratio, t2w.from_t1w, t2w.sources)
    out.methods += _sentences(details, options.engine, first.manual)


def read_registered_anatomy(work: Work, stored: StoredAnatomy, template: Template) -> Anatomy:
    if not stored.details.fingerprint:
        return template_as_anatomy(template)
    with work.progress.step("read the anatomy"):
        return read_anatomy(stored.files, stored.space, stored.details, work.n_threads)


def note_missing_anatomy(out: Output[AnatomyDetails], wants_surfaces: bool) -> None:
    out.findings.append(RUNS_ALONE)
    if wants_surfaces:
        out.findings.append(NEEDS_T1W)


def note_image_digests(out: Output[AnatomyDetails], headers: Sequence[Header]) -> None:
    """By these, the group level knows a scan that is also filed under another animal."""
    images = []
    for header in headers:
        with suppress(InputError):  # a broken repeat is already named, and left out
            images.append(read_volume(header).data)
    out.details.image_digests = image_digests(images)


def _describe(first: Candidate) -> AnatomyDetails:
    scan = first.scan
    details = AnatomyDetails(
        voxel_size_mm=scan.volume.grid.voxel_size_mm.round(3).tolist(),
        voxel_scale=scan.voxel_scale,
        weighting=scan.weighting,
        space_code=scan.space_code,
        sources=[scan.source],
        background_quieted=scan.is_quieted,
    )
    first.roll.record_in(details)
    return details


def _judge_registration(
    out: Output[AnatomyDetails], anatomy: Anatomy, first: Candidate, template: Template
) -> None:
    grid = first.scan.volume.grid
    metrics = measure_anatomy(anatomy, template, first.scan.weighting)
    in_view = share_in_view(grid, first.pose, template)
    if first.wrap and not first.roll:
        in_view = first.wrap.coverage
    metrics = replace(metrics, coverage=min(metrics.coverage, in_view))
    out.metrics |= asdict(metrics)
    out.findings += judge_anatomy(metrics, first.scan.weighting)
    out.findings += judge_proportions(anatomy.warp.affine)
    if anatomy.lesion:
        out.metrics["lesion_volume_ml"] = mask_volume_ml(anatomy.lesion)
        if not first.manual.lesion:
            out.findings.append(judge_found_lesion(anatomy, anatomy.lesion))
    if first.manual.brain_mask:
        out.findings += judge_own_mask(anatomy, template)
    if factor := unlikely_size(metrics):
        advice = advise_voxel_scale(grid.voxel_size_mm, factor, first.scan.voxel_scale, "anat")
        message = f"An infant may be this small. {advice}" if factor > 1 else advice
        out.findings.append(Finding("warn", "brain-mask", message, holds=True))


def _sentences(details: AnatomyDetails, engine: str, manual: ManualInputs) -> Iterator[str]:
    yield (
        f"The head's pose was found from the {details.weighting[:2]}-weighted image, which was "
        "then corrected for coil bias with N4 (Tustison et al., 2010) and registered to the "
        f"template by an affine and a diffeomorphic transform, using {ENGINES[engine]}."
    )
    yield "The template's brain mask was carried to the animal."
    if details.weighting == "T1w" and not manual.brain_mask:
        yield "Its edge was then refined by the image."
    if details.t1w_to_t2w:
        yield (
            "The T2-weighted image was aligned rigidly to the T1-weighted one, and the ratio of "
            "the uncorrected images served as a map of myelin (Glasser and Van Essen, 2011)."
        )
    if len(details.sources) > 1:
        yield "Repeated scans had first been aligned rigidly and averaged."
    if details.background_quieted:
        yield (
            "The image was the uniform image of an MP2RAGE, whose background noise was suppressed."
        )
    if details.unwrapped_first_voxel:
        yield "Wrap-around had been undone by a circular shift of whole voxels."
    if details.denoised:
        yield "The image was denoised by non-local means, using ANTs."
    if manual.brain_mask:
        yield "A given brain mask took the place of the template's."
    if manual.lesion:
        yield "A marked lesion was left out of the registration, where it was darker or brighter."
    if details.has_found_lesion:
        yield (
            "Lesions were found by comparing the image with the template and with its own other "
            "side. Bias correction and registration were then repeated without them."
        )
