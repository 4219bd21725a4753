"""Sources that depend on each other, as sums of independent inputs."""
