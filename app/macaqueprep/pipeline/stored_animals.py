"""The animals of an output folder, each with what its raw data and its review now say."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.dataset.choosing import subject_labels
from macaqueprep.dataset.indexing import index_scans
from macaqueprep.dataset.scans import Folder
from macaqueprep.dataset.study_table import StudyTable, study_table
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.job import Animal
from macaqueprep.records.details import Review
from macaqueprep.records.quality import GroupRecord, SubjectRecord, digest_of
from macaqueprep.records.reviews import limit_acceptances
from macaqueprep.resume.currency import animal_digest
from macaqueprep.resume.digests import Digests
from macaqueprep.settings.flags import Settings

_ANIMALS, _PARTICIPANTS = "the list of animals", "participants.tsv"


@dataclass(frozen=True, eq=False)
class StoredAnimal:
    animal: Animal
    stored: SubjectRecord | None  # None if it is not processed to the end
    record: SubjectRecord | None  # the same, as it is judged now
    digests: Digests  # of its raw files, for a call that may save them


@dataclass(frozen=True, eq=False)
class StoredStudy:
    settings: Settings  # with the folders of one site
    reviews: dict[str, Review]
    tables: dict[str, StudyTable]  # by label. There are none if no raw data is at hand.

    @classmethod
    def of(cls, settings: Settings, reviews: dict[str, Review]) -> "StoredStudy":
        root = settings.bids_dir
        labels = settings.participant_label or labels_in(settings.output_dir)
        tables = {}
        if present := labels_in(root):
            with suppress(UsageError):  # the participant level says what is wrong with it
                folders = index_scans(root, [label for label in labels if label in present])
                tables = {n: study_table(root, folders.get(n, Folder([], []))) for n in labels}
        return cls(settings, reviews, tables)

    def read(self, label: str, stored: SubjectRecord | None = None) -> StoredAnimal:
        stored = stored or read_subject_record(self.settings.output_dir, label)
        review = limit_acceptances(self.reviews.get(label, {}), stored)
        animal = Animal(self.settings, label, None, review)
        digests = animal.digests()
        record = stored and animal.checked_against(self.tables.get(label), stored, digests)
        return StoredAnimal(animal, stored, record, digests)

    def group_inputs(self, records: dict[str, SubjectRecord | None]) -> dict[str, str]:
        """The digests of all that the group's results are made from."""
        inputs = {f"sub-{n}": animal_digest(own) if own else "" for n, own in records.items()}
        if not self.settings.participant_label:
            inputs[_ANIMALS] = digest_of(labels_in(self.settings.output_dir))
        if self.settings.group_model:
            inputs[_PARTICIPANTS] = self._participants_digest()
        return inputs

    def changed_inputs(self, group: GroupRecord, labels: Iterable[str] | None = None) -> list[str]:
        """Those of its inputs that no longer hold. Of its animals, only these are looked at."""
        if labels is None:
            labels = [name[4:] for name in group.inputs if name.startswith("sub-")]
        records = {label: self.read(label).record for label in labels}
        now = self.group_inputs(records) | {
            _ANIMALS: digest_of(labels_in(self.settings.output_dir))
        }
        if self.tables and _PARTICIPANTS in group.inputs:
            now[_PARTICIPANTS] = self._participants_digest()
        return [name for name, digest in now.items() if group.inputs.get(name, digest) != digest]

    def _participants_digest(self) -> str:
        digests = Digests(Path())
        return digest_of(
            list(map(digests.of, sorted(self.settings.bids_dir.glob("[pP]articipants*"))))
        )


def labels_in(folder: Path) -> list[str]:
    return subject_labels(folder) if folder.is_dir() else []
