import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.templates.model import Tissue


def test_phantom_is_macaque_sized_and_follows_its_seed(template):
    assert 80 < template.brain_mask.data.sum() / 1000 < 105
    np.testing.assert_array_equal(draw_phantom(0, 1.0).template.head.data, template.head.data)
    assert (draw_phantom(1, 1.0).template.tissues.data != template.tissues.data).mean() > 0.02


def test_each_atlas_level_nests_in_the_one_above(template):
    for fine in template.parcellations:
        if fine.level > 1:
            coarse = template.parcellation(fine.atlas, fine.level - 1).labels
            np.testing.assert_array_equal(fine.labels > 0, coarse > 0)
            assert all(len(np.unique(coarse[fine.labels == r.index])) == 1 for r in fine.regions)


def test_meshes_are_closed_face_outward_and_lie_in_the_cortex(phantom):
    template = phantom.template
    for (side, surface), mesh in phantom.meshes.items():
        assert len(mesh.triangles) == 2 * len(mesh.vertices_mm) - 4
        assert np.linalg.det(mesh.vertices_mm[mesh.triangles]).sum() > 0
        assert ((mesh.vertices_mm[:, 0] < 0) == (side == "L")).all()
        if surface == "midthickness":
            voxels = nib.affines.apply_affine(template.grid.world_to_voxel, mesh.vertices_mm)
            labels = ndimage.map_coordinates(template.tissues.data, voxels.T, order=0)
            assert (labels == Tissue.CORTEX).mean() > 0.75


def test_warp_has_the_size_asked_for(template):
    animal = Animal(template, warp_rms_mm=1.3, size=(1, 1, 1))
    moved = animal.template_points(animal.brain_mm - animal.brain_mm.mean(axis=1, keepdims=True))
    assert np.sqrt(np.mean(np.sum((moved - animal.brain_mm) ** 2, axis=0))) == pytest.approx(
        1.3, rel=0.01
    )


@pytest.mark.parametrize(
    ("position", "order", "x_sign"),
    [("upright", "RAS", -1), ("upright", "PIL", -1), ("sphinx", "LAS", 1)],
)
def test_the_animals_left_lies_where_its_position_puts_it(animal, position, order, x_sign):
    scan = simulate_t1w(animal, Placement(position, voxel_order=order), voxel_size_mm=3)
    brain = scan.true_labels(animal.template.brain_mask.data)
    left = np.argwhere(brain & scan.true_labels(animal.template.is_left))
    assert "".join(nib.aff2axcodes(scan.volume.affine)) == order
    assert x_sign * nib.affines.apply_affine(scan.volume.affine, left)[:, 0].mean() > 10
    assert brain.sum() * 27 == pytest.approx(1.04 * animal.template.brain_mask.data.sum(), rel=0.08)
