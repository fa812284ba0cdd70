import re

import numpy as np
import pytest
from PIL import Image
from skimage import data

from jadmm.cli import main


def test_denoising_a_crop_gains_six_decibels(tmp_path, capsys):
    clean = data.camera()[40:104, 150:230]
    Image.fromarray(clean).convert("RGB").save(tmp_path / "in.png")
    main(["denoise", str(tmp_path / "in.png"), "--output", str(tmp_path / "out.png")])
    assert "Certified: 4,161 (100.00%)" in capsys.readouterr().out
    original, noisy, denoised = np.hsplit(np.asarray(Image.open(tmp_path / "out.png"), float), 3)
    np.testing.assert_array_equal(original, clean)
    assert np.mean((noisy - clean) ** 2) > 4 * np.mean((denoised - clean) ** 2)


def test_a_file_that_is_no_image_is_named(tmp_path):
    (tmp_path / "notes.txt").write_text("not an image")
    with pytest.raises(SystemExit, match=r"Cannot read .*notes\.txt"):
        main(["denoise", str(tmp_path / "notes.txt")])


def test_the_plain_command_prints_the_device_and_the_rate(capsys):
    main([])
    assert re.search(r"Device: .*4096 of 4096 converged.*Rate: \d", capsys.readouterr().out, re.S)
