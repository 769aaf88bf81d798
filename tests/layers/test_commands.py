"""A copied command is read by the user's shell as it was meant."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from napari.layers import Image

from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers import _reproduce
from napari_nlpca.layers._run import Order


@pytest.mark.parametrize(
    ("name", "spelt", "shell"),
    [
        ("C:\\data\\cell-1.tif", "C:\\data\\cell-1.tif", "a terminal"),
        ("H&E_01.tif", '"H&E_01.tif"', "a terminal"),
        ("a^b,(c);d='e'@.tif", "\"a^b,(c);d='e'@.tif\"", "a terminal"),
        ("$(calc)`&.tif", '"`$(calc)``&.tif"', "PowerShell"),
        ("\u201c&calc.tif", '"`\u201c&calc.tif"', "PowerShell"),
        ("5%PATH%.tif", '"5%PATH%.tif"', "PowerShell"),
    ],
)
def test_on_windows_nothing_that_a_shell_runs_is_left_bare(monkeypatch, name, spelt, shell):
    order = Order.of([Image(np.zeros((8, 8)))], Settings(axes="YX"), labels=True)
    monkeypatch.setattr(_reproduce, "sys", SimpleNamespace(platform="win32"))
    command = _reproduce.as_command(order, Path(name), "YX")
    assert command.startswith(f"nlpca denoise {spelt} -o ")
    assert not set(re.sub('"[^"]*"', "", command)) & set("&|<>^()%$`;,'@\"")
    assert _reproduce.shell_for(command) == shell
