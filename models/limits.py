"""Stated limits, well above real use. Input past one is refused before anything is allocated."""

FIXED_CELLS = 4_000_000  # a fixed contract: memory grows with the cells
DENSE_CELLS = 4_000  # an optimised policy: memory grows with their square
STATIC_CELLS = 200_000  # the grid of losses in risk bearing
REPORTED_POINTS = 10_000  # in a list such as `surplus`
CLAIM_ROWS = 20_000_000
CLAIMS_FILE_BYTES = 1_000_000_000
SCENARIO_BYTES = 10_000_000
MIXTURE_DEPTH = 8  # mixtures within mixtures
SWEEP_CASES = 1_000_000
SIMULATED_PATHS = 100_000_000
CHOICES = 100  # of one level
LAYERS = 50
LINES = 100
