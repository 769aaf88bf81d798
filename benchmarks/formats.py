"""Memory while a stack of each format is read, and the cost of refusing it once it is cut in half.

Run as `python -m benchmarks.formats`. The files are simulated, and each is read in a new process.
"""

import contextlib
import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FRAMES = (64, 1024)
SIDE = 256


def writers():
    import h5py
    import mrcfile
    import nibabel
    import numpy as np

    from tests.files import vendors

    def hdf5(path, stack):
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=stack, chunks=(1, SIDE, SIDE))

    def mrc(path, stack):
        mrcfile.write(plain := path.with_suffix(""), stack)
        path.write_bytes(gzip.compress(plain.read_bytes(), 1))

    def nifti(path, stack):
        nibabel.save(nibabel.Nifti1Image(stack.T, np.eye(4)), path)

    return {
        "czi": lambda p, s: vendors.write_czi(p, [(f, {"T": t}) for t, f in enumerate(s)], 6),
        "nd2": lambda p, s: vendors.write_nd2(p, s[..., None], {"T": len(s)}),
        "lif": lambda p, s: vendors.write_lif(p, vendors.lif_image("a", s, "TYX")),
        "dv": lambda p, s: vendors.write_deltavision(p, s[None, None], "CTZYX"),
        "h5": hdf5,
        "nii": nifti,
        "nii.gz": nifti,
        "mrc.gz": mrc,
    }


def read(path):
    """Print the frames read, the CPU seconds, and the peak of memory in MB (Linux only)."""
    from napari_nlpca._files import FileError, open_image

    frames = 0
    with contextlib.suppress(FileError):
        frames = sum(1 for _ in open_image(path).data)
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) / 1000
    print(json.dumps([frames, time.process_time(), peak]))


def measured(path):
    command = [sys.executable, "-m", "benchmarks.formats", str(path)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main():
    import numpy as np

    stack = np.random.default_rng(0).integers(90, 122, (max(FRAMES), SIDE, SIDE), np.uint16)
    print(
        f"| Format | MB, {FRAMES[0]} frames | MB, {FRAMES[1]} frames | Refusal, s | Refusal, MB |"
    )
    for suffix, write in writers().items():
        with tempfile.TemporaryDirectory() as folder:
            peaks = []
            for count in FRAMES:
                path = Path(folder, f"{count}.{suffix}")
                write(path, stack[:count])
                frames, _, peak = measured(path)
                assert frames == count
                peaks.append(peak)
            with path.open("r+b") as file:
                file.truncate(path.stat().st_size // 2)
            frames, seconds, peak = measured(path)
            assert frames == 0
            print(f"| {suffix} | {peaks[0]:.0f} | {peaks[1]:.0f} | {seconds:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    read(sys.argv[1]) if sys.argv[1:] else main()
