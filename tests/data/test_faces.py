from concurrent.futures import ThreadPoolExecutor

import numpy as np

from asvadv.corpora.talking_faces import make_faces
from asvadv.data import read_crops
from asvadv.data.video import write_video


def test_threads_find_the_crops_that_one_finds(tmp_path):
    random = np.random.default_rng(0)
    paths = [tmp_path / f"{number}.mp4" for number in range(4)]
    for path, face in zip(paths, make_faces(4, random), strict=True):
        write_video(path, face.film(np.zeros(60), random).frames)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(read_crops, paths))
    np.testing.assert_array_equal(together, [read_crops(path) for path in paths])
