"""Earlier releases pickled a `Megaflow` under this name, and those pickles must still load."""

from controlplane.megaflow import Megaflow as Region  # noqa: F401
