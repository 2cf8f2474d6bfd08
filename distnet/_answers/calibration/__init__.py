"""From measurements to the posterior of the inputs."""
