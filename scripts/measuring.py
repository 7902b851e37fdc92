"""What the measuring scripts share: the public data, the machine's name and Markdown tables."""

import os
import platform
import sys
from pathlib import Path


def scenes_folder():
    folder = Path(os.environ.get("UNMIX_TEST_DATA", "")) / "scenes"
    if not folder.is_dir():
        sys.exit("Set UNMIX_TEST_DATA to the folder of public test data (see docs/architecture.md).")
    return folder


def machine():
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    model = models[0].split(":")[1].strip() if models else platform.processor()
    return f"{model}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
