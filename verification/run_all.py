"""Run every script of this folder. The exit status is 1 if any of them fails."""

import importlib
from pathlib import Path

SHARED = ("common", "problems", "run_all")


def main() -> bool:
    names = sorted(p.stem for p in Path(__file__).parent.glob("*.py") if p.stem not in SHARED)
    failed = [name for name in names if not importlib.import_module(name).main()]
    print(f"\n{len(names) - len(failed)} of {len(names)} scripts pass", *failed, sep="; failed: ")
    return not failed


if __name__ == "__main__":
    raise SystemExit(not main())
