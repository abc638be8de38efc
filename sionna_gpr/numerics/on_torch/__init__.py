"""``xp`` on PyTorch. `on_tensorflow` documents each name."""

from .algebra import *  # noqa: F403
from .control import *  # noqa: F403
from .functions import *  # noqa: F403
from .tensors import *  # noqa: F403
