"""The work folder beside an output. Nothing stands under the output's own name until it is whole."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal

from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.formats import is_image
from pipeline.formats.gdal.sidecars import stale_sidecars
from pipeline.image import Source
from pipeline.image.planes import channel_count
from pipeline.resume.claims import CLAIM, Confirm, claim_folder
from pipeline.resume.keeping import keep_aside
from pipeline.resume.publishing import is_half_copied, move_into_place
from pipeline.resume.record import PIXELS_VERSION, RECORD, ResumeRecord, load_record
from pipeline.resume.stored_report import read_report
from pipeline.storage import TEMPORARY, Place
from pipeline.storage.credentials import plain_errors
from pipeline.storage.disk import Disk

_STAGING = "tiledenoise.staging."

OutputState = Literal["absent", "current", "stale", "foreign"]
"""A current output was made from the input as it is, with these settings. A foreign one has no report."""


class Workspace:
    def __init__(self, output: Place, overwrite: bool, fingerprint: dict[str, str]) -> None:
        self.output = output.canonical()
        self.folder = self.output.with_ending(TEMPORARY)
        self.assembled = self.folder / "assembled"
        self.fingerprint = fingerprint
        self.keeps_earlier = False
        """Whether an output that another input gave is kept under another name, rather than replaced."""
        self.kept: Place | None = None
        self._overwrite = overwrite
        self._record: ResumeRecord | None = None
        self._confirm: Confirm = lambda: None
        self._stale: list[Place] = []
        self._channels: list[int] = []

    @property
    def pixels_version(self) -> int:
        """An output that an earlier release began is finished with that one's pixels."""
        return self._record.pixels_version if self._record else PIXELS_VERSION

    def staged(self, index: int) -> Place:
        """Where the source's image of this index is denoised to."""
        assert self._record, "the noise is settled first"
        return self.folder / self._record.staging / f"image-{index}"

    def check(self, source: Source) -> list[str]:
        """Raise InputError if writing the output would cost the user anything. Returns warnings."""
        self._channels = list(map(channel_count, source.images))
        if not self.output.can_list:
            raise InputError(f"A web server cannot take {self.output}. Choose another output with -o.")
        for file in source.files:
            if self.output.is_within(file) or file.is_within(self.output) or file.is_within(self.folder):
                raise InputError(
                    f"Writing {self.output} would change the input {file}. Choose another output with -o."
                )
        if not self.folder.exists():
            self._check_existing()
        elif not _is_empty(self.folder) and not any(
            name.startswith((CLAIM, _STAGING)) or (name == RECORD and load_record(self.folder))
            for name in self.folder.names()
        ):
            raise InputError(
                f"{self.folder} is in the way of the work folder. Move it, or choose another output."
            )
        stale = stale_sidecars(self.output, source.files)
        if self._overwrite:
            self._stale = stale
        elif stale:
            return [
                f"GDAL will apply {', '.join(file.name for file in stale)} to the new output. "
                "--overwrite deletes what is left of an earlier one."
            ]
        return []

    @contextmanager
    def claim(self) -> Iterator[dict[str, Any] | None]:
        """Hold the work folder. Yields the output's report if a run had done all but tidy up, else None."""
        with plain_errors(self.output), self._claim() as report:
            yield report

    @contextmanager
    def _claim(self) -> Iterator[dict[str, Any] | None]:
        was_there = self.folder.exists()
        with claim_folder(self.folder, self.output) as self._confirm:
            self._record = record = load_record(self.folder)
            if record and record.phase != "denoising":
                self._complete(record)
            may_be_done = record.phase == "published" if record else was_there and not self._overwrite
            if may_be_done and self.state() == "current":
                self._clear()
                yield read_report(self.output)
                return
            self._check_existing()
            self._keep_only_what_fits()
            try:
                yield None
            except BaseException:
                with suppress(Exception):  # The first failure is the one to report.
                    self._free_space()
                raise

    def state(self) -> OutputState:
        if report := read_report(self.output):
            return "current" if report.get("fingerprint") == self.fingerprint else "stale"
        unfinished = not self.output.exists() or (is_half_copied(self.output) and load_record(self.folder))
        return "absent" if unfinished else "foreign"

    def is_done(self) -> bool:
        """A run that was killed just after it named the output has left a work folder to clear."""
        return self.state() == "current" and not self.folder.exists()

    def settle_noises(self, measure: Callable[[], Sequence[NoiseModel]]) -> list[NoiseModel]:
        """The models that the unfinished output was begun with, or else new ones."""
        if self._record:
            return [NoiseModel.from_dict(noise) for noise in self._record.noises]
        noises = list(measure())
        self._confirm()
        record = ResumeRecord(
            fingerprint=self.fingerprint,
            pixels_version=PIXELS_VERSION,
            noises=[noise.to_dict() for noise in noises],
            staging=_STAGING + uuid.uuid4().hex[:12],
        )
        record.save(self.folder)
        self._record = record
        return noises

    def publish(self, assemble: Callable[[Place], object]) -> None:
        """Have the output put together at the path given, and name it. An old one is kept until then."""
        assert self._record, "the noise is settled first"
        if self._record.phase == "denoising":
            self._confirm()
            self._keep({RECORD, self._record.staging})
            assemble(self.assembled)
            if isinstance(self.assembled, Disk):
                self.assembled.flush_all()
                self.assembled.parent.flush()
            self._check_existing()
            self._enter(self._record, "assembled")
        self._complete(self._record)

    def _complete(self, record: ResumeRecord) -> None:
        """Take a whole output the rest of the way, whichever run assembled it."""
        if record.phase == "assembled":
            if self.assembled.exists() and not is_half_copied(self.output):
                standing = read_report(self.output) or {}
                if standing.get("fingerprint") != record.fingerprint:
                    self._check_existing()
                    self._keep_earlier(standing)
            for sidecar in self._stale:
                sidecar.remove()
            move_into_place(self.assembled, self.output)
            self._enter(record, "published")
        self._clear()

    def _keep_earlier(self, report: dict[str, Any]) -> None:
        can_be_made_again = report.get("fingerprint", {}).get("input") == self.fingerprint["input"]
        if self.keeps_earlier and not can_be_made_again and self.output.exists():
            self._confirm()
            self.kept = keep_aside(self.output, self._stale)

    def _enter(self, record: ResumeRecord, phase: Any) -> None:
        self._confirm()
        record.phase = phase
        record.save(self.folder)

    def _check_existing(self) -> None:
        if not self.output.exists():
            return
        if not self._overwrite:
            raise InputError(
                f"{self.output} exists. Give --overwrite to replace it, or another output with -o."
            )
        if not _is_empty(self.output) and not is_image(self.output):
            raise InputError(
                f"{self.output} is not an image, so --overwrite leaves it. Choose another output."
            )

    def _keep_only_what_fits(self) -> None:
        if not (record := self._record):
            self._clear()
            return
        # A release may take other axes or bands for channels in the same input.
        channels = [len(noise["channels"]) for noise in record.noises]
        is_read_otherwise = record.fingerprint == self.fingerprint and channels != self._channels
        can_be_continued = 1 <= record.pixels_version <= PIXELS_VERSION
        differences = {
            "from another input, or one that has changed since": record.fingerprint.get("input")
            != self.fingerprint["input"],
            "with other settings": record.fingerprint.get("settings") != self.fingerprint["settings"],
            "by another version of tiledenoise": not can_be_continued or is_read_otherwise,
        }
        if causes := [cause for cause, differs in differences.items() if differs]:
            if self._has_shards(record) and not self._overwrite:
                raise InputError(
                    f"The unfinished output in {self.folder} was begun {' and '.join(causes)}. "
                    "Run it as before to resume, or give --overwrite to start again."
                )
            # Without its record, what is left of the shards cannot be taken for progress.
            (self.folder / RECORD).remove()
            self._clear()

    def _has_shards(self, record: ResumeRecord) -> bool:
        keys = (key for key, _ in (self.folder / record.staging).walk())
        return any(not key.endswith((TEMPORARY, "zarr.json")) for key in keys)

    def _free_space(self) -> None:
        """After a failure, keep only what the next run can use."""
        self._confirm()
        record = load_record(self.folder)
        if not record or (record.phase == "denoising" and not self._has_shards(record)):
            self._clear()
        elif record.phase == "denoising":
            self._keep({RECORD, record.staging})

    def _keep(self, names: set[str]) -> None:
        for name in self.folder.names():
            if name not in names and not name.startswith(CLAIM):
                (self.folder / name).remove()

    def _clear(self) -> None:
        self._keep({RECORD})
        (self.folder / RECORD).remove()
        self._record = None


def _is_empty(folder: Place) -> bool:
    return folder.is_folder() and not folder.names()
