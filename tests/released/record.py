"""Record the cases that have no record yet, with a released package. Others are left alone.

mkdir ../released && git archive COMMIT flower_ota | tar -x -C ../released
PYTHONPATH=../released:. python -P -m tests.released.record COMMIT
"""

import json
import os
import shutil
import sys
from pathlib import Path

import flower_ota
from tests.released import cases_3384d94, cases_c5f3dc3, cases_eef1541
from tests.released.release import workplace

_TABLES = cases_eef1541, cases_3384d94, cases_c5f3dc3
RELEASES = {table.RELEASE.commit: table.RELEASE for table in _TABLES}


def record(release):
    if Path(flower_ota.__file__).parents[1] == Path(__file__).parents[2]:
        raise SystemExit(f"This is the working copy of flower_ota, not the release.\n\n{__doc__}")
    if not release.stored.exists():
        with workplace():
            inputs = os.listdir()
            release.store()
            shutil.copytree(".", release.stored, ignore=shutil.ignore_patterns(*inputs, "*.lock"))
    known = release.recorded()
    with release.numbers.open("a", encoding="utf-8") as file:
        for name in release.cases:
            if name not in known:
                print(json.dumps([name, release.outcome(name)], ensure_ascii=False), file=file)


if __name__ == "__main__":
    record(RELEASES[sys.argv[1]])
