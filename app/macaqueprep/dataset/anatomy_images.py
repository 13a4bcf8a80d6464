"""Reading an anatomical scan as an image that is dark where there is no signal."""

from macaqueprep.anat import mp2rage
from macaqueprep.anat.candidates import AnatomicalScan
from macaqueprep.dataset.images import read_anatomical_header, read_scan_header, restore_magnitude
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import read_volume


def read_anatomical_scan(scan: Scan) -> AnatomicalScan:
    header = read_anatomical_header(scan)
    volume = read_volume(header)
    if volume.data.min() == volume.data.max():
        raise InputError(f"{scan.path.name} is blank. Convert the scan again.")
    findings = [*header.findings, *restore_magnitude(volume.data, header)]
    is_noisy = scan.weighting == "T1w" and mp2rage.has_noisy_background(volume)
    volume, notes = _quieted(scan, volume) if is_noisy else (volume, [])
    return AnatomicalScan(
        source=scan.relative_path,
        session=scan.session,
        weighting=scan.weighting,
        contrast_agent=scan.entities.get("ce"),
        space_code=header.space_code,
        voxel_scale=scan.voxel_scale,
        volume=volume,
        findings=findings + notes,
        is_quieted=is_noisy,
    )


def _quieted(scan: Scan, volume: Volume) -> tuple[Volume, list[Finding]]:
    findings = []
    inversion = None
    means = "by its roughness, since there is no inv-2 image"
    if scan.second_inversion:
        try:
            inversion = _read_second_inversion(scan.second_inversion, volume)
            means = f"with {scan.second_inversion.path.name}"
        except InputError as error:
            if error.may_pass:
                raise
            means = "by its roughness"
            findings.append(Finding("warn", "dataset", f"The inv-2 image is not used. {error}"))
    message = f"{scan.path.name} is an MP2RAGE uniform image. Its noisy background was darkened"
    findings.append(Finding("note", "mp2rage", f"{message} {means}."))
    return mp2rage.quiet_background(volume, inversion), findings


def _read_second_inversion(scan: Scan, uniform: Volume) -> Volume:
    header = read_scan_header(scan)
    inversion = read_volume(header)
    restore_magnitude(inversion.data, header)
    if not (header.grid.matches(uniform.grid) and mp2rage.shows_the_same_head(uniform, inversion)):
        raise InputError(
            f"{scan.path.name} does not match its uniform image. Give the magnitude image of the "
            "same acquisition."
        )
    return inversion
