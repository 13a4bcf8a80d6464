"""One output folder takes one template, whatever its scale of intensity."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.derivatives.template_copy import (
    check_same_template,
    template_writer,
    write_template,
)
from macaqueprep.errors import UsageError
from macaqueprep.spatial.images import Volume

RESCALINGS = {
    "to 10,000": lambda data: np.rint(data * 1e4 / np.percentile(data, 99.9)),
    "clipped": lambda data: np.rint(data * 1e4 / np.percentile(data, 99.5)).clip(0, 1e4),
    "to 8 bits": lambda data: np.floor((data - data.min()) * 255 / np.ptp(data)),
    "to 1": lambda data: data / data.max(),
}


def with_lesion(data):
    changed = data.copy()
    changed[tuple(slice(size // 2, size // 2 + 3) for size in data.shape)] *= 0.5
    return changed


CHANGES = {
    "smoothed": lambda data: ndimage.gaussian_filter(data, 0.5),
    "shifted": lambda data: np.roll(data, 1, axis=1),
    "shaded": lambda data: data * np.linspace(0.9, 1.1, len(data))[:, None, None],
    "inverted": lambda data: data.max() - data,
    "lesioned": with_lesion,
    "blank": np.ones_like,
}


def write_copy(root, template):
    write_template(template_writer(root, template.space), template)


def with_head(template, change):
    data = change(template.head.data).astype(np.float32)
    return replace(template, head=template.head.with_data(data))


@pytest.fixture(scope="module")
def folder(template, tmp_path_factory):
    root = tmp_path_factory.mktemp("out")
    write_copy(root, template)
    return root


@pytest.mark.parametrize("name", RESCALINGS)
def test_a_rescaled_template_is_accepted_either_way_round(template, folder, tmp_path, name):
    rescaled = with_head(template, RESCALINGS[name])
    check_same_template(folder, rescaled)
    write_copy(tmp_path, rescaled)
    first_copy = {path: path.read_bytes() for path in tmp_path.glob("tpl-*/anat/*")}
    write_copy(tmp_path, template)
    assert {path: path.read_bytes() for path in first_copy} == first_copy


def test_nmt_itself_is_accepted_rescaled_and_refused_smoothed(nmt, tmp_path):
    nmt = replace(nmt, parcellations=())
    write_copy(tmp_path, nmt)
    for rescale in RESCALINGS.values():
        check_same_template(tmp_path, with_head(nmt, rescale))
    with pytest.raises(UsageError, match="another version"):
        check_same_template(tmp_path, with_head(nmt, CHANGES["smoothed"]))


@pytest.mark.parametrize("name", CHANGES)
def test_another_head_is_refused(template, folder, name):
    with pytest.raises(UsageError, match="another version"):
        check_same_template(folder, with_head(template, CHANGES[name]))


def test_another_mask_or_place_is_refused(template, folder):
    smaller = template.brain_mask.with_data(ndimage.binary_erosion(template.brain_mask.data))
    moved = Volume(template.head.data, template.head.affine + np.eye(4, k=3))
    for other in (replace(template, brain_mask=smaller), replace(template, head=moved)):
        with pytest.raises(UsageError, match="another version"):
            check_same_template(folder, other)
