from tests.faults import check
from tests.seeds import run_seeds

run_seeds(check)
