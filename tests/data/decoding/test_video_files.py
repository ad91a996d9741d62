"""Video files, their sound, and what differs between releases of PyAV."""

import gc
import multiprocessing
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from asvadv import AsvadvError
from asvadv.data import read_audio, read_video, write_audio
from asvadv.data.video import VIDEO_EXTENSIONS, write_video


def counting(count):
    """Frames whose grey level is twice their number."""
    return np.broadcast_to(
        2 * np.arange(count, dtype=np.uint8)[:, None, None, None], (count, 16, 32, 3)
    )


def numbers(frames):
    return np.round(frames.mean((1, 2, 3)) / 2).astype(int)


@pytest.mark.parametrize("rate", [10, 24, 25, 30, 60])
def test_each_frame_is_the_picture_on_show_in_its_middle(tmp_path, rate):
    write_video(tmp_path / "a.mp4", counting(2 * rate), rate)
    expected = ((np.arange(50) + 0.49) / 25 * rate).astype(int)
    assert np.abs(numbers(read_video(tmp_path / "a.mp4")) - expected).max() <= 1
    whole = read_video(tmp_path / "a.mp4")
    assert np.array_equal(read_video(tmp_path / "a.mp4", 1.2, 1.6), whole[30:40])


def test_a_phones_rotation_is_undone(tmp_path):
    picture = np.zeros((16, 32, 3), dtype=np.uint8)
    picture[:, :16] = 255
    write_video(tmp_path / "a.mp4", [picture])
    content = bytearray((tmp_path / "a.mp4").read_bytes())
    matrix = content.index(b"tkhd") + 44
    content[matrix : matrix + 20] = struct.pack(">5i", 0, -1 << 16, 0, 1 << 16, 0)
    (tmp_path / "a.mp4").write_bytes(content)
    [frame] = read_video(tmp_path / "a.mp4")
    # A quarter turn counter-clockwise takes the left half to the bottom.
    assert frame.shape == (32, 16, 3) and frame[20:].min() > 200 > 50 > frame[:12].max()


def test_what_is_no_video_is_named(tmp_path, media):
    write_audio(tmp_path / "a.wav", media.tone())
    (tmp_path / "b.mp4").write_text("not a video")
    write_video(tmp_path / "c.mp4", counting(10))
    for name, start, cause in [
        ("a.wav", 0, "holds no video"),
        ("b.mp4", 0, "cannot be decoded"),
        ("c.mp4", 2, "ends before 2 s"),
        ("d.mp4", 0, "no such video"),
    ]:
        with pytest.raises(AsvadvError, match=f"{name}: .*{cause}"):
            read_video(tmp_path / name, start)


@pytest.mark.parametrize(
    ("extension", "kind", "video", "codec"),
    [
        (".mp4", "mp4", "h264", "aac"),
        (".mkv", "matroska", "h264", "flac"),
        (".flv", "flv", "flv", "libmp3lame"),
        (".avi", "avi", "mpeg4", "libmp3lame"),
        (".mpg", "mpeg", "mpeg1video", "mp2"),
        (".mts", "mpegts", "h264", "aac"),
    ],
)
def test_a_clip_with_a_latin_1_title_gives_its_pictures_and_sound(
    media, tmp_path, extension, kind, video, codec
):
    content = media.ffmpeg(media.tone(440, 1, 44100), kind, codec, 44100, video=video, title="cafe")
    path = tmp_path / f"a{extension}"
    path.write_bytes(content.replace(b"cafe", b"caf\xe9"))
    sound, frames = read_audio(path), read_video(path)
    assert extension in VIDEO_EXTENSIONS and 24 <= len(frames) <= 27
    assert 16000 <= len(sound) < 17000 and media.pitch(sound) == 440


def test_real_program_streams_are_read(real_data):
    paths = sorted((real_data / "GRID").glob("*.mpg"))
    shapes = {(read_video(path).shape, read_audio(path).shape) for path in paths}
    assert shapes == {((75, 288, 360, 3), (47648,))}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_reads_video_and_collects_its_parents_garbage(tmp_path, request):
    gc.collect()  # other tests use PyAV with threads
    gc.disable()
    request.addfinalizer(gc.enable)
    write_video(tmp_path / "a.mp4", np.full((30, 240, 320, 3), 90, np.uint8))
    read_video(tmp_path / "a.mp4", 0, 0.2)
    frames = read_video(tmp_path / "a.mp4")
    with multiprocessing.get_context("fork").Pool(1, gc.collect) as pool:
        assert np.array_equal(pool.apply_async(read_video, [tmp_path / "a.mp4"]).get(60), frames)


def test_a_playlist_cannot_name_a_url(read, tmp_path):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.ts"
        playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"
        (tmp_path / "a.m3u8").write_text(playlist)
        for reader, source in [
            (read, playlist.encode()),
            (read_audio, tmp_path / "a.m3u8"),
            (read_video, tmp_path / "a.m3u8"),
        ]:
            with pytest.raises(AsvadvError, match="cannot be decoded"):
                reader(source)
        server.shutdown()
    assert not asked
