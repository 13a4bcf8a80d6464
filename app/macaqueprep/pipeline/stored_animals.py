"""The animals of an output folder, each with what its raw data and its review now say."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.dataset.choosing import output_sites, subject_labels
from macaqueprep.dataset.indexing import index_scans
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.dataset.scans import Folder
from macaqueprep.dataset.study_table import StudyTable, study_table
from macaqueprep.derivatives.quality_record import read_group_record, read_subject_record
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.job import Animal
from macaqueprep.records.details import Review
from macaqueprep.records.quality import GroupRecord, SubjectRecord, digest_of
from macaqueprep.records.reviews import limit_acceptances
from macaqueprep.resume.currency import animal_digest
from macaqueprep.resume.digests import Digests
from macaqueprep.settings.flags import Settings

_ANIMALS, _SITES = "the list of animals", "the list of sites"
_PARTICIPANTS = "participants.tsv or a sessions.tsv"
_TABLES = ("[pP]articipants*", "[sS]ession*", "sub-*/*[sS]ession*")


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

    def site_inputs(self, sites: Iterable[str]) -> dict[str, str]:
        """The same for the results of several sites together, which follow their own."""
        root = self.settings.output_dir
        records = {site: read_group_record(root / site) for site in sites}
        inputs = {
            site: digest_of(own.inputs) if own and not own.changed_inputs else ""
            for site, own in records.items()
        }
        return inputs | (
            {} if self.settings.site_label else {_SITES: digest_of(output_sites(root))}
        )

    def changed_inputs(self, group: GroupRecord, labels: Iterable[str] | None = None) -> list[str]:
        """Those of its inputs that no longer hold. Of its animals, only these are looked at."""
        if sites := [name for name in group.inputs if name.startswith("site-")]:
            now = self.site_inputs(sites)
            now |= {site: "" for site in sites if labels is None and self._has_changed(site)}
        else:
            if labels is None:
                labels = [name[4:] for name in group.inputs if name.startswith("sub-")]
            now = self.group_inputs({label: self.read(label).record for label in labels})
            now[_ANIMALS] = digest_of(labels_in(self.settings.output_dir))
            if self.tables and _PARTICIPANTS in group.inputs:
                now[_PARTICIPANTS] = self._participants_digest()
        return [name for name, digest in now.items() if group.inputs.get(name, digest) != digest]

    def _has_changed(self, site: str) -> bool:
        root = self.settings.output_dir / site
        study = StoredStudy(Settings(root, root), read_reviews(root), {})
        return not (record := read_group_record(root)) or bool(study.changed_inputs(record))

    def _participants_digest(self) -> str:
        paths = (path for pattern in _TABLES for path in self.settings.bids_dir.glob(pattern))
        return digest_of(list(map(Digests(Path()).of, sorted(filter(Path.is_file, paths)))))


def labels_in(folder: Path) -> list[str]:
    return subject_labels(folder) if folder.is_dir() else []
