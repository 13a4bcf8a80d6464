"""Whatever happens between calls, every byte that a user wrote can still be found."""

import json
import os
import random
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives import journal, quality_record
from macaqueprep.derivatives.dataset_files import write_description
from macaqueprep.derivatives.writer import Writer
from macaqueprep.execution.locks import locked
from macaqueprep.files.writing import atomic_path, remove_partial_files, write_text
from macaqueprep.progress import Progress, Work
from macaqueprep.records import names
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.steps import Store
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.itk_transforms import write_affines
from macaqueprep.templates.export import save_template
from tests.support.datasets import call, save
from tests.support.measures import quality


class Terminal(Progress):
    def __init__(self):
        super().__init__()
        self.lines = []

    def say(self, message):
        self.lines.append(message)


def write_files(out, value, products):
    for name in products:
        if name == "lh.white":  # which has the same name in every animal
            write_text(out.writer.plain_path(f"freesurfer/surf/{name}"), f"mesh {value}")
        else:
            out.writer.table(name, pd.DataFrame({"x": [value]}), {"Value": value})


def small_call(root, work, label, value=0, products=("a", "lh.white")):
    """The writer, the store and the record, in the order in which a call uses them."""
    owner, terminal = f"sub-{label}", Terminal()
    with locked(root, owner, terminal):
        earlier = quality_record.read_subject_record(root, label)
        quality_record.withdraw(root, label)
        store = Store(root, work / owner, Work(terminal))
        anatomy = AnatomyRecord(name="anatomy")
        with store.attempt(anatomy, anatomy.details, Writer(root, f"{owner}/anat", owner)) as step:
            step(write_files, value, products)
        assert anatomy.verdict == "pass"
        record = SubjectRecord(label=label, anatomies=[anatomy], template=TemplateCopy("T"))
        stale = journal.stale_files(root, owner, earlier.files if earlier else [], record.files)
        journal.set_aside(root, stale)
        quality_record.write_subject_record(root, record)
        journal.start_afresh(root, owner)
        write_text(names.report_path(root, label), f"page {value}")
    return [line for line in terminal.lines if "superseded" in line]


def outputs_in(root):
    paths = sorted(path for path in root.rglob("*") if path.is_file())
    return [path for path in paths if "logs" not in path.relative_to(root).parts]


def contents_of(root):
    return {path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.mark.parametrize("seed", range(4))
def test_random_edits_dropped_products_and_deleted_folders_cost_no_byte(tmp_path, seed):
    chance, root, written = random.Random(seed), tmp_path / "out", set()
    work = chance.choice([tmp_path / "work", root / "logs/resume"])
    for _ in range(12):
        products = chance.sample(["a", "b", "lh.white"], chance.randint(1, 3))
        small_call(root, work, chance.choice("12"), chance.randint(0, 2), products)
        assert written <= contents_of(root)
        added = root / "sub-1/anat/sub-1_b.tsv"  # which a later call may write too
        for path in chance.sample([*outputs_in(root), added], 3):
            if path.exists() and path.read_bytes() in written:
                continue  # or the user would destroy it
            status = path.stat() if path.exists() else None
            path.parent.mkdir(parents=True, exist_ok=True)
            written.add(content := chance.randbytes(status.st_size if status else 9))
            path.write_bytes(content)
            if status and chance.random() < 0.5:
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        for folder in (work, root / "logs/written"):
            if chance.random() < 0.3:
                shutil.rmtree(folder, ignore_errors=True)
    assert len(written) > 15


def test_only_what_was_edited_is_kept_and_told_of_once(tmp_path):
    root, work = tmp_path / "out", tmp_path / "work"
    small_call(root, work, "1")
    shutil.rmtree(work)
    (root / "sub-1/anat/sub-1_a.tsv").write_text("mine")
    (line,) = small_call(root, work, "1", value=1)
    assert "sub-1/anat/sub-1_a.tsv was changed by hand" in line
    assert contents_of(root / "logs/superseded") == {b"mine"}
    assert small_call(root, work, "1", value=2) == []


def test_without_a_ledger_the_stored_steps_tell_which_files_are_untouched(tmp_path):
    root, work = tmp_path / "out", tmp_path / "work"
    small_call(root, work, "1")
    shutil.rmtree(root / "logs")
    (root / "sub-1/anat/sub-1_a.tsv").write_text("mine")
    small_call(root, work, "1", value=1)
    assert contents_of(root / "logs/superseded/sub-1/anat") == {b"mine"}


def test_withdrawn_files_of_one_name_keep_their_folders_and_their_versions(tmp_path):
    for label, value in (("1", 1), ("2", 2), ("1", 3)):
        small_call(tmp_path, tmp_path / "logs/resume", label, value)
        small_call(tmp_path, tmp_path / "logs/resume", label, value, products=["a"])
    kept = tmp_path / "logs/superseded"
    assert {str(path.relative_to(kept)): path.read_text() for path in kept.rglob("lh.*")} == {
        "sub-1/anat/freesurfer/surf/lh.white.old": "mesh 1",
        "sub-2/anat/freesurfer/surf/lh.white.old": "mesh 2",
        "sub-1/anat/freesurfer/surf/lh.white.old-2": "mesh 3",
    }


def test_what_a_user_adds_to_the_description_stays(tmp_path):
    write_description(root := tmp_path / "out", tmp_path / "raw")
    description = json.loads((path := root / "dataset_description.json").read_text())
    description |= {"Name": "Faces", "License": "CC0", "DatasetLinks": {"raw": "doi:10.1/x"}}
    path.write_text(text := json.dumps(description), "utf-8-sig")
    write_description(root, tmp_path / "moved")
    assert path.read_text("utf-8-sig") == text


def test_writers_of_one_file_leave_each_other_alone(tmp_path):
    path = tmp_path / "digests.json"
    with atomic_path(path) as slow:
        slow.write_text("slow")
        write_text(path, "quick")
    assert path.read_text() == "slow"
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: write_text(path, str(n % 10) * 999), range(200)))
    assert len(set(path.read_text())) == 1
    assert list(tmp_path.iterdir()) == [path]

    slow.write_text("of a call that was killed")
    remove_partial_files(tmp_path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.validation
def test_through_the_whole_command_no_byte_is_lost_and_no_folder_is_named(tmp_path, check):
    home = tmp_path / "Ann Lee"
    raw, out, work, template_dir = (home / name for name in ("raw", "out", "work", "template"))
    phantom = draw_phantom(voxel_size_mm=1.5)
    save_template(template_dir, phantom.template, phantom.meshes)
    t1w = simulate_t1w(Animal(phantom.template, seed=3), Placement("upright", (4, 0, 2)), 1.5)
    raw_writer.write_dataset_description(raw, "Edits")
    raw_writer.write_t1w(raw, "1", t1w.volume)
    brain = t1w.true_labels(phantom.template.brain_mask.data)
    chance, user_files, in_force = random.Random(7), {}, {}

    def draw(flag, number):
        """A new file of the user's, which differs from every earlier one."""
        path = home / "mine" / f"{flag}{number}.nii.gz"
        centre_mm = [12, chance.uniform(-8, 8), 22]
        ball = (np.linalg.norm(t1w.template_mm.T - centre_mm, axis=1) < 4).reshape(brain.shape)
        if flag != "anat-init":
            return save(path, brain & ~ball if flag == "brain-mask" else ball, t1w.volume.affine)
        pose = np.array(quality(out, "1")["anatomies"][0]["details"]["upright_to_native"])
        pose[0, 3] += chance.random()
        write_affines(path := path.with_name(f"start{number}_xfm.txt"), [pose])
        return path

    def edit(path):
        content = path.read_bytes()
        if path.name.endswith(".nii.gz"):
            image = nib.load(path)
            data = np.asanyarray(image.dataobj).copy()
            data.flat[chance.randrange(data.size)] += 1
            nib.save(nib.Nifti1Image(data, image.affine, image.header), path)
        else:
            path.write_bytes(content + b"\n" * chance.randint(1, 99))
        user_files[path.read_bytes()] = path.name

    flags = ["brain-mask", "lesion-mask", "tissue-edits", "anat-init"]
    lost, unheeded = set(), []
    for number in range(7):
        words = ["--template-dir", template_dir, "--nprocs", 1]
        words += chance.choice([["-w", work], []]) + chance.choice([["--roi-surfaces"], []])
        dropped = chance.sample(sorted(in_force), 1) if number in (4, 6) else []
        words += ["--forget", *dropped] if dropped else []
        remembered = {flag: name for flag, name in in_force.items() if flag not in dropped}
        given = {f: draw(f, number) for f in chance.sample(flags, 3 if number in (1, 3) else 0)}
        words += [word for flag, path in given.items() for word in (f"--{flag}", path)]
        user_files |= {path.read_bytes(): path.name for path in given.values()}
        in_force = remembered | {flag: path.name for flag, path in given.items()}

        result = call("macaqueprep", raw, out, "participant", *words)
        assert (result.returncode, result.stderr) == (0, ""), result.stdout
        details = quality(out, "1")["anatomies"][0]["details"]
        used = {*details.get("aids", ()), details.get("tissue_edits")} - {None}
        untold = [f for f in {*remembered} - {*given} if f"--{f} is remem" not in result.stdout]
        if used != set(in_force.values()) or untold:
            unheeded.append((number, used, in_force, untold))
        shutil.rmtree(home / "mine", ignore_errors=True)
        lost |= {user_files[content] for content in user_files.keys() - contents_of(out)}

        ours = [path for path in outputs_in(out) if "sourcedata" not in path.parts]
        for path in [*chance.sample(ours, 6), chance.choice(sorted(out.glob("sub-1*.html")))]:
            if path.read_bytes() not in user_files:
                edit(path)
        for folder in (work, out / "logs/resume", out / "logs/written"):
            if chance.random() < 0.5:
                shutil.rmtree(folder, ignore_errors=True)
    assert call("macaqueprep", raw, out, "group").returncode == 0
    files = (path for path in out.rglob("*") if path.is_file())
    named = [path for path in files if re.search(rb"Ann( |%20)Lee", path.read_bytes())]
    check("Files that a user wrote and that 7 calls lost", len(lost), "==", 0)
    check("Of 7 calls, those that missed a correction", len(unheeded), "==", 0)
    check("Files of the output folder that name the user's folder", len(named), "==", 0)
