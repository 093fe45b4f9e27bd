import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# The tests spend their time compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=3000, derandomize=False)
settings.load_profile("quick")
