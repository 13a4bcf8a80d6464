"""Puts NMT and compiled kernels beside the installed program. `install.sh` runs it."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from macaqueprep import MacaqueprepError, Settings, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.settings import bundle
from macaqueprep.settings.flags import offline_from_environment
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import RunDesign, simulate_run, simulate_t1w
from macaqueprep.templates.export import save_template
from macaqueprep.templates.loading import (
    load_meshes,
    load_template,
    locate_template,
    locate_with_any_meshes,
)


def bake_template(local: Path, target: Path) -> None:
    """From `local` if anything was put there, or else from TemplateFlow. Only what is used."""
    is_given = any(path.name != "README.md" for path in local.iterdir())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TEMPLATEFLOW_HOME"] = cache
        files = locate_with_any_meshes(local if is_given else None, offline_from_environment())
        for remark in files.remarks:
            print(f"warn: {remark}")
        paths = [
            Path(os.path.realpath(path.parent)) / path.name
            for path in (*files.paths(), *files.meshes)
        ]
        top = Path(os.path.commonpath(paths))
        for path in paths:
            (target / path.relative_to(top)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / path.relative_to(top))
    baked = locate_template(target, True, needs_meshes=bool(files.meshes))
    template = load_template(baked)
    if baked.meshes:
        load_meshes(baked, template)
    print(f"{baked.space} is baked in.")


def bake_kernels() -> None:
    """A small animal goes through every step, which also tests the install."""
    with tempfile.TemporaryDirectory() as name:
        folder, phantom = Path(name), draw_phantom(0, 1.0)
        save_template(folder / "template", phantom.template, phantom.meshes)
        animal, raw = Animal(phantom.template, seed=1), folder / "raw"
        raw_writer.write_t1w(raw, "1", simulate_t1w(animal, Placement(), 1.0).volume)
        run = simulate_run(animal, Placement(), RunDesign(40, voxel_size_mm=2.0))
        raw_writer.write_bold(raw, "1", run.series, run.metadata)
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
        os.environ.update(bundle.PORTABLE_CPU if bundle.has_portable_cpu() else {})
        settings = Settings(
            raw,
            folder / "out",
            template_dir=folder / "template",
            cifti_output=True,
            dynamic_distortion="on",
        )
        (result,) = run_participant_level(settings)
        if result.verdict == "fail" or not any(settings.output_dir.rglob("*.dtseries.nii")):
            sys.exit(f"The install does not work: {result.reasons}")
        shutil.copytree(folder / "kernels", bundle.KERNELS)


def main(template: str, local: str) -> None:
    if template not in ("nmt", "none"):
        sys.exit(f"TEMPLATE is {template!r}. Give nmt or none.")
    try:
        if template == "nmt":
            bake_template(Path(local), bundle.TEMPLATE)
    except MacaqueprepError as error:
        sys.exit(
            f"The image would have no template. {error}\nPut an unpacked NMT v2 folder into "
            "containers/template/, or build with TEMPLATE=none."
        )
    bake_kernels()


if __name__ == "__main__":
    main(*sys.argv[1:])
