"""One run's inputs and writer. Its frames are read only if some stage needs them."""

from functools import cached_property

from macaqueprep.dataset.images import restore_magnitude
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.runs import RunFacts, RunWriter, run_writer
from macaqueprep.func.realignment import Realignment
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.nifti import read_series
from macaqueprep.spatial.rolls import Roll
from macaqueprep.version import __version__
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.outdated import MADE_BY
from macaqueprep.workflow.runs.cleaning import Cleaner


class RunJob:
    def __init__(
        self, inputs: RunInputs, record: ScanRecord, anatomy: ScanRecord, context: Context
    ) -> None:
        self.inputs, self.record, self._step = inputs, record, context.progress.step
        self.cleaner, self._is_clean = Cleaner(inputs, context), False
        self.reading_findings: list[Finding] = []
        acquisition = inputs.acquisition
        is_shifted = acquisition.slice_times_s is not None
        self.facts = RunFacts(
            task_name=acquisition.task_name,
            repetition_time_s=acquisition.repetition_time_s,
            is_slice_time_corrected=is_shifted or acquisition.was_corrected,
            mean_time_s=acquisition.middle_time_s,
            sparse_fields=acquisition.sparse_fields,
            contrast_agent="MION" if inputs.is_mion else "none",
            is_negative_contrast=inputs.response.is_negative,
            is_despiked=self.cleaner.despikes,
            native_code=inputs.header.space_code,
        )
        self.writer = run_writer(
            context.settings.output_dir,
            inputs.run.stem,
            [scan.relative_path for scan in inputs.run.echoes],
            record.files,
        )
        reference = anatomy.files.get(f"desc-preproc_{anatomy.details.get('contrast')}.nii.gz")
        self.outputs = RunWriter(
            self.writer, self.facts, anatomy.details.get("space_code", 0), f"bids::{reference}"
        )
        record.findings += inputs.findings
        record.details |= {
            MADE_BY: __version__,
            "anatomy_fingerprint": anatomy.details.get("fingerprint"),
            "voxel_size_mm": inputs.header.grid.voxel_size_mm.round(3).tolist(),
            "repetition_time_s": self.facts.repetition_time_s,
            "slice_timing_corrected": is_shifted,
            "frame_time_s": acquisition.middle_time_s,
            "slice_timing_why": acquisition.slice_timing_why,
            "contrast_agent_why": inputs.response.why,
            "negative_contrast": inputs.response.is_negative,
            "despiked": self.facts.is_despiked,
            "contrast_agent": self.facts.contrast_agent,
            "voxel_scale": inputs.run.echoes[0].voxel_scale,
            "n_echoes": len(inputs.headers),
        }
        if acquisition.sparse_fields:
            record.details["delay_time_s"] = acquisition.sparse_fields["DelayTime"]

    @cached_property
    def echoes(self) -> list[Series]:
        """As acquired, until `cleaned_echoes` changes them in place."""
        with self._step("read"):
            echoes = [read_series(header) for header in self.inputs.headers]
            for echo, header in zip(echoes, self.inputs.headers, strict=True):
                self.reading_findings += restore_magnitude(echo.frames, header)
        return [Roll.from_details(self.record.details).unwrap_series(echo) for echo in echoes]

    def cleaned_echoes(self, realignment: Realignment) -> list[Series]:
        if not self._is_clean:
            self.cleaner.before_resampling(self.echoes, realignment)
            self._is_clean = True
        return self.echoes
