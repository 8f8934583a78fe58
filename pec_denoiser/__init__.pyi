# The public names. Editors read this file, and so does __init__.py.
from .analysis.transfer import transfer as transfer
from .api import fit as fit
from .api import mitigate as mitigate
from .api import plan as plan
from .api import submit as submit
from .calibration.learned import Calibration as Calibration
from .circuits.trotter import trotter_circuit as trotter_circuit
from .denoisers.base import Denoiser as Denoiser
from .derived import Derived as Derived
from .error_budget import ErrorBudget as ErrorBudget
from .errors import ExecutionError as ExecutionError
from .errors import InputError as InputError
from .errors import MitigationWarning as MitigationWarning
from .estimator import Estimator as Estimator
from .execution.imperfect.device import imperfect as imperfect
from .io.job import load_job as load_job
from .io.manifest import estimate_manifest as estimate_manifest
from .io.manifest import write_manifest as write_manifest
from .noise.depolarizing import depolarizing as depolarizing
from .noise.learned import learning_layers as learning_layers
from .noise.learned import with_learned_noise as with_learned_noise
from .planning.plan import Plan as Plan
from .result import Result as Result
from .runs.run import Run as Run
from .sweeps.driver import sweep as sweep

__version__: str
