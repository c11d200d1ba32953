from .comparing import compare as compare
from .comparison import Comparison as Comparison
from .contenders import Estimator as Estimator
from .contenders import Filtering as Filtering
from .lineup import scenario as scenario
from .scenarios import Scenario as Scenario
from .scenarios import Trial as Trial
from .training import tune as tune
