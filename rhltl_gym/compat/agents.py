"""Names of `rhltl_agents` that have moved."""

MOVED = {
    "rhltl_agents.learning.runs": ["rhltl_agents.learning.checkpoints", "rhltl_agents.learning.run_folders"]
}
