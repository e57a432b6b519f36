"""The parts of the speed table: the paper's six cases, the methods that are timed, and the reference posteriors.

Importing this package lets a script in ``examples/benchmarks/`` import the model files and the validation set's tools.
"""

import sys
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[2]
RESULTS = EXAMPLES.parent / "results"

sys.path += [str(EXAMPLES), str(EXAMPLES / "validation")]
