"""Face crops for the utterances of VoxCeleb1, or of any folder of speakers."""

from pathlib import Path

from asvadv.corpora import face_tracks
from asvadv.corpora.face_tracks import FilesByEnd
from asvadv.corpora.speaker_folders import find_utterances
from asvadv.data import SAMPLE_RATE, DataDir, Utterance
from asvadv.data.video import VIDEO_EXTENSIONS, frames_in
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.files import file_name
from asvadv.report.results import Results
from asvadv.steps.prepare.voxceleb import SYNTHETIC_FOLDER
from asvadv.steps.preparing import list_left_out, prepared
from asvadv.steps.video.cropping import NO_VIDEO, Shot, store_crops

__all__ = ["crop_faces", "synthesize_videos"]


def synthesize_videos(job: Job, seed: int) -> None:
    """Write videos of synthetic faces for the synthetic corpus, with face tracks as VoxCeleb's."""
    utterances = find_utterances(job.input("corpus") / SYNTHETIC_FOLDER)
    face_tracks.synthesize(job.folder / SYNTHETIC_FOLDER, utterances, seed)
    job.say("made SYNTHETIC faces; they show that the recipe runs, not how faces behave")


def crop_faces(job: Job, video_root: str | None, track_height: int, size: int) -> None:
    """Crop the face from each utterance's video, to a square of ``size`` pixels.

    It leaves the crops, and data dirs of the utterances and trials that have video; with no video,
    it does nothing. The videos lie under ``video_root``, or else in the corpus. ``track_height`` is
    the height, in pixels, of the picture to which the face tracks' coordinates refer.
    """
    roots = [job.data_root() or job.input("videos")]
    if video_root:
        roots.insert(0, Path(video_root).absolute())
    for root in roots:
        if not root.is_relative_to(job.options.exp_dir):
            job.watch(root)
    videos = FilesByEnd(roots[:1], VIDEO_EXTENSIONS)
    if not videos:
        if video_root:
            raise AsvadvError(f"{video_root}: holds no video files")
        job.say(f"there is no video under {roots[0]}, and video_root is not set")
        return
    tracks = FilesByEnd(roots, [".txt"])
    sets = {name: prepared(job, name) for name in ("train", "dev", "test")}
    shots, problems = [], []
    for utterance in (utterance for data in sets.values() for utterance in data):
        if shot := _shot(utterance, videos, tracks, track_height):
            shots.append(shot)
        else:
            problems.append(f"{utterance.id} has no clip, and no video with a face track")
    if not shots:
        job.say(f"no video under {roots[0]} is named as an utterance or its folder is")
        return
    store = store_crops(job, shots, "face", size, problems)
    for name, data in sets.items():
        trials = [t for t in data.trials if t.enrol in store.spans and t.test in store.spans]
        kept = DataDir((u for u in data if u.id in store.spans), trials)
        if len(kept.speakers) < 2 or (data.trials and len({t.is_target for t in trials}) < 2):
            raise AsvadvError(f"too little of {name} has video; the first failure: {min(problems)}")
        kept.write(job.folder / name)
    store.write()
    job.say(f"{len(store.spans)} utterances have a face")
    Results(warnings=list_left_out(job, problems, NO_VIDEO)).write(job.folder)


def _shot(
    utterance: Utterance, videos: FilesByEnd, tracks: FilesByEnd, track_height: int
) -> Shot | None:
    """The utterance's own clip, or else its track in the video that its folder is named for."""
    *_, speaker, folder, stem = "", *Path(utterance.audio).with_suffix("").parts
    count = frames_in(round((utterance.duration or 0) * SAMPLE_RATE))
    name = "/".join(file_name(part) for part in (utterance.speaker, utterance.id))
    span = 0, count, {utterance.id: (0, count)}
    if clip := videos.get(speaker, folder, stem):
        return Shot(name, clip, *span)
    video = videos.get(speaker, folder) or videos.get(folder)
    if video and (track := tracks.get(speaker, folder, stem)):
        return Shot(name, video, *span, track, track_height)
    # With the speaker's folder right above the file, the folder above that may differ.
    clip = videos.get(folder, stem) if folder == utterance.speaker else None
    return Shot(name, clip, *span) if clip else None
