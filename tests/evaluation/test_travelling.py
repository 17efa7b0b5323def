import shutil

import pytest

import toys
from vcm.data.video.reader import open_clip
from vcm.evaluation.runners.travelling import packed, unpacked


@pytest.mark.parametrize("is_video", [False, True])
def test_a_clip_opens_where_its_files_never_were(sequence, tmp_path, is_video):
    (home := tmp_path / "home").mkdir()
    clip, files = (
        open_clip(toys.write_clips(home) / "a.y4m" if is_video else shutil.copytree(sequence, home / "walk")),
        {},
    )
    frames, data = list(clip.frames()), packed(clip, files)
    assert packed(clip, files) == data
    shutil.rmtree(home)
    for ours, theirs in zip(unpacked(data, files, tmp_path / "away").frames(), frames, strict=True):
        assert (ours == theirs).all()
