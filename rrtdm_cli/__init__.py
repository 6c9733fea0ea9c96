"""National genetic evaluations with random regression test-day models.

The names here are the public library. Importing them loads nothing heavy.
"""

from rrtdm_cli.errors import InputError, NotConvergedError, OutputInUseError, RrtdmError
from rrtdm_cli.evaluation import Evaluation

__version__ = "0.2.0"
__all__ = ["Evaluation", "InputError", "NotConvergedError", "OutputInUseError", "RrtdmError", "__version__"]
