"""Support for third-party ("foreign") envs under `shield_env`."""
