"""Many animals for the group level, made up from the results of one."""

import shutil

import nibabel as nib
import numpy as np

from tests.support.measures import table


def clone(output, source, label):
    """Without its series, which the group level does not read."""
    for path in (output / f"sub-{source}").rglob("*.*"):
        name = str(path.relative_to(output)).replace(f"sub-{source}", f"sub-{label}")
        (output / name).parent.mkdir(parents=True, exist_ok=True)
        if "_bold." in path.name:
            continue
        if path.suffix == ".json":
            text = path.read_text().replace(f"sub-{source}", f"sub-{label}")
            text = text.replace('"image_digests"', '"cloned_digests"')  # it stands for another scan
            (output / name).write_text(
                text.replace(f'"subject": "{source}"', f'"subject": "{label}"')
            )
        else:
            shutil.copyfile(path, output / name)


def plant(folder, random, size, at_vertices, at_voxels):
    """Noise in each kind of result, and an effect: in those places, and in the first region."""

    def noise(values, sd):
        return random.normal(0, sd, np.shape(values))

    for path in folder.glob("anat/*_desc-smoothed_thickness.shape.gii"):
        where = at_vertices * ("hemi-L" in path.name)
        _change_image(path, lambda values: values + noise(values, 0.01) - 0.3 * size * where)  # noqa: B023
    for pattern in ("contrast-on_stat-effect_statmap", "seed-*_desc-combined_boldmap"):
        for path in folder.glob(f"func/*space-Phantom_{pattern}.nii.gz"):
            _change_image(
                path, lambda v: (v != 0) * (0.1 + noise(v, 0.01) + 0.3 * size * at_voxels)
            )
    for pattern, column in (("volume", "volume_mm3"), ("surface", "thickness_mm")):
        for path in folder.glob(f"anat/*_desc-{pattern}_morph.tsv"):
            rows = table(path)
            rows[column] *= (
                1 + noise(rows[column], 0.005) - 0.1 * size * (rows["region"] == "front_L")
            )
            _write(path, rows)
    for path in folder.glob("func/*_desc-combined_relmat.tsv"):
        rows = table(path)
        rows.iloc[:, 1:] = noise(rows.iloc[:, 1:], 0.02)
        rows.iloc[0, 2] += 0.5 * size
        _write(path, rows)


def _change_image(path, change):
    """`change` takes the values of a NIfTI or GIFTI file, and gives the new ones."""
    image = nib.load(path)
    if isinstance(image, nib.GiftiImage):
        image.darrays[0].data = change(image.darrays[0].data).astype(np.float32)
    else:
        image = nib.Nifti1Image(change(image.get_fdata()).astype(np.float32), image.affine)
    image.to_filename(path)


def _write(path, rows):
    rows.to_csv(path, sep="\t", index=False, na_rep="n/a")
