"""Execute the notebooks on this interpreter, and fail if any cell does."""

import argparse
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError


class OwnKernel(AsyncKernelManager):
    """Sees no installed kernel, so that "python3" is this interpreter's."""

    def __init__(self, **options):
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:  # For the files that a notebook writes.
        client = NotebookClient(
            notebook,
            kernel_name="python3",
            kernel_manager_class=OwnKernel,
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=folder)
    for cell in notebook.cells:
        # Warnings hold this machine's paths, so they go to the terminal and not into the file.
        for output in [o for o in cell.get("outputs", []) if o.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    return notebook


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--save", action="store_true", help="keep the outputs in the files")
    args = parser.parse_args()
    for path in args.notebooks:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")
    failed = False
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
            continue
        if args.save:
            nbformat.write(notebook, path)
        print(f"{path.name} ran in {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
