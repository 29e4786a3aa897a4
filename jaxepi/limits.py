"""Sizes beyond which a model file is refused, far above what a published model needs."""

MAX_FILE_BYTES = 1_000_000
MAX_SBML_BYTES = 20_000_000
MAX_XML_NESTING = 200
MAX_EXTENDS_DEPTH = 20
MAX_TOML_NESTING = 20
MAX_TABLE_KEYS = 5_000
MAX_STRATEGIES = 100
MAX_EXPRESSION_LENGTH = 50_000
# Low enough that code which recurses over a tree stays within Python's default stack.
MAX_EXPRESSION_NESTING = 100
MAX_DEFINITION_DEPTH = 200
MAX_INTERVALS = 100_000
MAX_ITERATIONS = 1_000_000
MAX_MEMBERS = 100_000_000
MAX_ROBUST_MEMBERS = 5_000
MAX_STARTS = 1_000
MAX_DRAWS = 1_000_000
MAX_ARRAY_ENTRIES = 1_000_000
MAX_DATA_BYTES = 2_000_000_000
MAX_SERIES_TIMES = 20_000

# Here so that the command can check `--solver` without importing JAX. All but two are diffrax's.
SOLVER_NAMES = (
    "auto",
    *("Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"),
    *("ImplicitEuler", "Kvaerno3", "Kvaerno4", "Kvaerno5", "Rodas5P"),
)
