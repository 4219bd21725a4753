"""True power flows at many inputs."""
