"""`python -m benchmarks [--quick] [TOPIC]…` prints each benchmark beside its peer, as a Markdown table."""

import argparse
import compileall
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import ROOT

topics = sorted(
    path.stem for path in Path(__file__).parent.glob("*.py") if "\ndef run(" in path.read_text("utf-8")
)
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"any of: {', '.join(topics)}")
parser.add_argument("--quick", action="store_true", help="small sizes, to see that the benchmarks work")
arguments = parser.parse_args()
if unknown := set(arguments.topics) - set(topics):
    parser.error(f"no such topic: {', '.join(sorted(unknown))}")

compileall.compile_dir(ROOT / "relc", quiet=2)  # As an installer does, and as the peers were.
print("| work | relc | beside | ratio | target | met |\n| --- | --- | --- | --- | --- | --- |")
all_met = True
for topic in arguments.topics or topics:
    for row in import_module(f"benchmarks.{topic}").run(arguments.quick):
        print(f"| {' | '.join(row[:-1])} | {'yes' if row.met else 'NO'} |", flush=True)
        all_met &= row.met
sys.exit(0 if all_met or arguments.quick else 1)
