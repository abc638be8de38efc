"""``xp`` on TensorFlow, where a size or a rank may be known only when the graph runs."""

from .algebra import *  # noqa: F403
from .control import *  # noqa: F403
from .functions import *  # noqa: F403
from .tensors import *  # noqa: F403
